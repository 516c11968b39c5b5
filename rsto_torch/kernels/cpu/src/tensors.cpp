#include "tensors.h"

#include <algorithm>
#include <cstring>

namespace rsto {
namespace {

// The start of DLPack's DLPackExchangeAPI, in its first major version.
struct Exchange {
  std::uint32_t major, minor;
  const void *earlier, *allocate, *to_managed, *from_managed;
  int (*describe)(void *object, Tensor *out);
};

const Exchange *exchange = nullptr;
PyTypeObject *plain_type = nullptr;
PyObject *grad_name = nullptr;
PyObject *requires_grad_name = nullptr;
PyObject *manifold_name = nullptr;

// Calls copy(a tensor's memory, its part of the stack, bytes) for each tensor of a list, or for
// each one's gradient. False, with nothing copied, unless all are contiguous and fit the stack.
template <class Copy>
bool for_each_part(PyObject *stack_object, PyObject *list, bool gradients, Copy copy) {
  const auto stack = real_tensor(stack_object);
  const Py_ssize_t count = PyList_Check(list) != 0 ? PyList_GET_SIZE(list) : 0;
  if (!stack || count == 0 || !stack->is_contiguous() || stack->size() % count != 0) {
    return false;
  }
  const Index size = stack->size() / count;
  auto **starts = static_cast<char **>(scratch(0, count * sizeof(char *)));
  for (Py_ssize_t index = 0; index < count; ++index) {
    PyObject *item = PyList_GET_ITEM(list, index);
    const Held gradient(gradients ? PyObject_GetAttr(item, grad_name) : nullptr);
    const auto part = gradients ? real_tensor(gradient.get()) : real_tensor(item, true);
    if (!part || part->bits != stack->bits || part->size() != size || !part->is_contiguous()) {
      PyErr_Clear();
      return false;
    }
    starts[index] = part->start(); // a gradient lives on in its parameter
  }
  const std::size_t bytes = size * stack->bits / 8;
  for (Py_ssize_t index = 0; index < count; ++index) {
    copy(starts[index], stack->start() + index * bytes, bytes);
  }
  return true;
}

class Digest {
public:
  void add(std::uint64_t word) {
    value = (value ^ word) * 0x9E3779B97F4A7C15U;
    value ^= value >> 29U;
  }
  void add(const void *address) { add(reinterpret_cast<std::uintptr_t>(address)); }
  void add(const std::optional<Tensor> &tensor) {
    if (tensor) {
      add(tensor->start());
      add(tensor->type_code + 256U * (tensor->bits + 256U * tensor->device_type));
      std::for_each_n(tensor->shape, tensor->rank, [this](Index length) { add(length + 1); });
    }
    add(std::uint64_t{0});
  }
  std::uint64_t value = 1;
};

bool counts(const std::optional<Tensor> &step, double count) {
  if (!step || !step->on_cpu() || !step->is_real() || step->size() != 1) {
    return false;
  }
  const void *memory = step->start();
  return count == (step->bits == 32 ? *static_cast<const float *>(memory)
                                    : *static_cast<const double *>(memory));
}

bool add_parameter(Digest &digest, PyObject *parameter) {
  const Held trainable(PyObject_GetAttr(parameter, requires_grad_name));
  const Held attributes(trainable.get() != nullptr ? PyObject_GenericGetDict(parameter, nullptr)
                                                   : nullptr);
  if (attributes.get() == nullptr) {
    return false;
  }
  digest.add(describe(parameter, true));
  digest.add(trainable.get());
  digest.add(PyDict_GetItem(attributes.get(), manifold_name));
  return true;
}

void add_entries(Digest &digest, PyObject *entries, PyObject *keys, double count) {
  digest.add(entries);
  if (entries == nullptr || PyDict_Check(entries) == 0) {
    return;
  }
  digest.add(PyDict_Size(entries));
  for (Py_ssize_t index = 0; index < PyTuple_GET_SIZE(keys); ++index) {
    PyObject *value = PyDict_GetItem(entries, PyTuple_GET_ITEM(keys, index));
    const auto tensor = describe(value);
    digest.add(value);
    digest.add(tensor);
    digest.add(static_cast<std::uint64_t>(index == 0 && counts(tensor, count)));
  }
}

// Finds the entries of parameters that follow each other in the state, without their hash, which is
// a Python function.
class Cursor {
public:
  Cursor(PyObject *state, bool worthwhile) : state(state), walking(worthwhile) {}

  PyObject *find(PyObject *parameter) {
    PyObject *key = nullptr;
    PyObject *value = nullptr;
    while (walking && PyDict_Next(state, &position, &key, &value) != 0) {
      if (key == parameter) {
        return value;
      }
    }
    walking = false;
    return PyDict_GetItem(state, parameter);
  }

private:
  PyObject *state;
  bool walking;
  Py_ssize_t position = 0;
};

} // namespace

Index Tensor::size() const {
  Index product = 1;
  std::for_each_n(shape, rank, [&](Index length) { product *= length; });
  return product;
}

bool Tensor::is_contiguous() const {
  Index expected = 1;
  for (int axis = rank - 1; axis >= 0; --axis) {
    if (shape[axis] != 1 && steps[axis] != expected) {
      return false;
    }
    expected *= shape[axis];
  }
  return true;
}

bool Tensor::is_dense() const {
  for (Index covered = 1; covered < size();) {
    int axis = 0;
    while (axis < rank && (shape[axis] == 1 || steps[axis] != covered)) {
      ++axis;
    }
    if (axis == rank) {
      return false;
    }
    covered *= shape[axis];
  }
  return true;
}

bool connect(PyObject *tensor_type) {
  const Held capsule(PyObject_GetAttrString(tensor_type, "__dlpack_c_exchange_api__"));
  const auto *table = static_cast<const Exchange *>(
      capsule.get() != nullptr ? PyCapsule_GetPointer(capsule.get(), "dlpack_exchange_api")
                               : nullptr);
  if (table == nullptr || table->major != 1 || table->describe == nullptr) {
    PyErr_SetString(PyExc_ImportError, "this torch has no DLPack exchange table of version 1");
    return false;
  }
  grad_name = PyUnicode_InternFromString("grad");
  requires_grad_name = PyUnicode_InternFromString("requires_grad");
  manifold_name = PyUnicode_InternFromString("manifold");
  exchange = table;
  plain_type = reinterpret_cast<PyTypeObject *>(Py_NewRef(tensor_type));
  return grad_name != nullptr && requires_grad_name != nullptr && manifold_name != nullptr;
}

std::optional<Tensor> describe(PyObject *object, bool trusted) {
  if (object == nullptr || exchange == nullptr ||
      (Py_TYPE(object) != plain_type && !(trusted && PyObject_TypeCheck(object, plain_type)))) {
    return std::nullopt;
  }
  Tensor tensor{};
  if (exchange->describe(object, &tensor) != 0) {
    PyErr_Clear();
    return std::nullopt;
  }
  return tensor;
}

std::optional<Tensor> real_tensor(PyObject *object, bool trusted) {
  auto tensor = describe(object, trusted);
  const bool usable = tensor && tensor->on_cpu() && tensor->is_real() && tensor->data != nullptr &&
                      tensor->size() > 0;
  return usable ? tensor : std::nullopt;
}

bool has_arguments(Py_ssize_t count, Py_ssize_t expected) {
  if (count != expected) {
    PyErr_Format(PyExc_TypeError, "expected %zd arguments, got %zd", expected, count);
  }
  return count == expected;
}

// gather(stack, tensors, gradients) -> bool
PyObject *gather(PyObject * /*module*/, PyObject *const *arguments, Py_ssize_t count) {
  if (!has_arguments(count, 3)) {
    return nullptr;
  }
  return PyBool_FromLong(static_cast<long>(for_each_part(
      arguments[0], arguments[1], arguments[2] == Py_True,
      [](const char *own, char *part, std::size_t bytes) { std::memcpy(part, own, bytes); })));
}

// scatter(stack, tensors) -> bool
PyObject *scatter(PyObject * /*module*/, PyObject *const *arguments, Py_ssize_t count) {
  if (!has_arguments(count, 2)) {
    return nullptr;
  }
  return PyBool_FromLong(static_cast<long>(for_each_part(
      arguments[0], arguments[1], false,
      [](char *own, const char *part, std::size_t bytes) { std::memmove(own, part, bytes); })));
}

// survey(parameters, state, keys, count) -> int
// A digest of all that a plan depends on. The first key is the count's.
PyObject *survey(PyObject * /*module*/, PyObject *const *arguments, Py_ssize_t count) {
  if (!has_arguments(count, 4)) {
    return nullptr;
  }
  PyObject *parameters = arguments[0];
  if (PyList_Check(parameters) == 0 || PyDict_Check(arguments[1]) == 0 ||
      PyTuple_Check(arguments[2]) == 0 || PyLong_Check(arguments[3]) == 0) {
    PyErr_SetString(PyExc_TypeError, "survey takes a list, a dict, a tuple and an int");
    return nullptr;
  }
  Digest digest;
  Cursor cursor(arguments[1], 16 * PyList_GET_SIZE(parameters) >= PyDict_Size(arguments[1]));
  const double steps = PyLong_AsDouble(arguments[3]);
  for (Py_ssize_t index = 0; index < PyList_GET_SIZE(parameters); ++index) {
    PyObject *parameter = PyList_GET_ITEM(parameters, index);
    if (!add_parameter(digest, parameter)) {
      return nullptr;
    }
    add_entries(digest, cursor.find(parameter), arguments[2], steps);
  }
  return PyLong_FromUnsignedLongLong(digest.value);
}

} // namespace rsto
