// The Python functions. Each checks its tensors, and returns None if they do not suit its kernel.
#include "module.h" // Python.h must come first

#include <algorithm>
#include <new>
#include <string>

#include "runtime.h"

namespace rsto {
namespace {

const Kernels *active = nullptr;

// A kernel's arguments are its tensors, its numbers and the number of threads. Each tensor has a
// letter that relates it to the first, which is (count, rows, columns):
//   x  the same shape     s  (count, columns, columns)     1  (count, 1, 1)
//   c  the same shape, contiguous, with a count of 1
//   d  (1, 6, slices) in double      e  (1, 6, slices)
// A capital stands for a tensor that may be None.
struct Signature {
  Kernel Kernels::*kernel;
  std::string_view tensors;
  int numbers;
  int products; // about as many products of a matrix and a square one as a unit costs
};

constexpr Signature kProject{&Kernels::project, "xxxX!", 3, 2};
constexpr Signature kRetract{&Kernels::retract, "xxx", 1, 2};
constexpr Signature kOrthogonalize{&Kernels::orthogonalize, "xx", 4, 4};
constexpr Signature kSpdGradient{&Kernels::spd_gradient, "sssS", 1, 3};
constexpr Signature kSpdRetract{&Kernels::spd_retract, "sss", 1, 4};
constexpr Signature kNewton{&Kernels::newton, "xxxSs111", 3, 20};
constexpr Signature kSpan{&Kernels::span, "cccd", 1, 0};
constexpr Signature kCombine{&Kernels::combine, "ccce", 3, 0};
constexpr Signature kDot{&Kernels::dot, "xx", 0, 0};

bool is_optional(char letter) { return letter == 'X' || letter == 'S' || letter == '!'; }

bool fits(char letter, const Tensor &tensor, const Job &job) {
  const auto [count, rows, columns] = job.stacks[0].shape;
  const Index slices = job.numbers[0] != 0 ? columns : rows;
  std::array<Index, 3> shape{count, rows, columns};
  if (letter == 's' || letter == 'S') {
    shape[1] = columns;
  } else if (letter == '1' || letter == '!') {
    shape = {count, 1, 1};
  } else if (letter == 'd' || letter == 'e') {
    shape = {1, 6, slices};
  }
  const bool precise = job.is_double || letter == 'd';
  const bool ordered = letter != 'c' || (tensor.is_contiguous() && count == 1);
  return ordered && std::equal(shape.begin(), shape.end(), tensor.shape) &&
         (tensor.bits == 64) == precise;
}

bool read_tensors(Job &job, std::string_view letters, PyObject *const *arguments) {
  for (std::size_t index = 0; index < letters.size(); ++index) {
    if (arguments[index] == Py_None && is_optional(letters[index])) {
      continue;
    }
    const auto tensor = real_tensor(arguments[index]);
    if (!tensor || tensor->rank != 3) {
      return false;
    }
    Stack &stack = job.stacks.at(index);
    stack.data = tensor->start();
    std::copy_n(tensor->shape, 3, stack.shape.begin());
    std::copy_n(tensor->steps, 3, stack.steps.begin());
    job.is_double = index == 0 ? tensor->bits == 64 : job.is_double;
    if (!fits(letters[index], *tensor, job)) {
      return false;
    }
  }
  return true;
}

// Returns the kernel's number, or for `retract` its flags as bytes.
template <const Signature &S>
PyObject *call(PyObject * /*module*/, PyObject *const *arguments, Py_ssize_t count) {
  const auto tensors = static_cast<Py_ssize_t>(S.tensors.size());
  if (!has_arguments(count, tensors + S.numbers + 1)) {
    return nullptr;
  }
  Job job;
  for (int index = 0; index < S.numbers; ++index) {
    job.numbers.at(index) = PyFloat_AsDouble(arguments[tensors + index]);
  }
  const long threads = PyLong_AsLong(arguments[count - 1]);
  if (PyErr_Occurred() != nullptr) {
    return nullptr;
  }
  if (!read_tensors(job, S.tensors, arguments)) {
    Py_RETURN_NONE;
  }
  auto [units, rows, columns] = job.stacks[0].shape;
  Index cost = 2 * rows * columns * (S.products * std::max<Index>(columns, 8) + 1);
  if (&S == &kSpan && job.numbers[0] != 0) {
    units = (columns + kColumnsAtOnce - 1) / kColumnsAtOnce;
    cost = 16 * rows * kColumnsAtOnce;
  } else if (&S == &kSpan || &S == &kCombine) {
    units = rows;
    cost = 16 * columns;
  }
  const Held flags(&S == &kRetract ? PyBytes_FromStringAndSize(nullptr, units)
                                   : Py_NewRef(Py_None));
  if (flags.get() == nullptr) {
    return nullptr;
  }
  if (&S == &kRetract) {
    job.flags = reinterpret_cast<unsigned char *>(PyBytes_AsString(flags.get()));
  }
  const auto result = unlocked(S.kernel, job, units, cost, threads);
  if (!result) {
    return nullptr;
  }
  return &S == &kRetract ? Py_NewRef(flags.get()) : PyFloat_FromDouble(*result);
}

// squares(tensors, threads) -> the sum of the squares of all entries, or None if one is not dense.
PyObject *squares(PyObject * /*module*/, PyObject *const *arguments, Py_ssize_t count) {
  if (!has_arguments(count, 2)) {
    return nullptr;
  }
  const long threads = PyLong_AsLong(arguments[1]);
  double sum = 0;
  for (Py_ssize_t index = 0; PyErr_Occurred() == nullptr && index < PyList_Size(arguments[0]);
       ++index) {
    const Held item(Py_NewRef(PyList_GET_ITEM(arguments[0], index)));
    const auto tensor = real_tensor(item.get(), true);
    if (!tensor || !tensor->is_dense()) {
      Py_RETURN_NONE;
    }
    Job job;
    job.stacks[0] = {tensor->start(), {1, 1, tensor->size()}, {0, 0, 1}};
    job.is_double = tensor->bits == 64;
    sum += unlocked(&Kernels::squares, job, tensor->size(), 8, threads).value_or(0);
  }
  return PyErr_Occurred() != nullptr ? nullptr : PyFloat_FromDouble(sum);
}

// connect(torch.Tensor) -> the names of the instruction sets that this CPU runs, the widest last.
PyObject *connect_to(PyObject * /*module*/, PyObject *tensor_type) {
  if (PyType_Check(tensor_type) == 0) {
    PyErr_SetString(PyExc_TypeError, "connect takes torch.Tensor");
    return nullptr;
  }
  const Held names(connect(tensor_type) ? PyList_New(0) : nullptr);
  for (const Target &target : targets()) {
    const std::string text(target.name);
    const Held name(names.get() != nullptr ? PyUnicode_FromString(text.c_str()) : nullptr);
    if (name.get() == nullptr || PyList_Append(names.get(), name.get()) != 0) {
      return nullptr;
    }
    active = target.kernels;
  }
  return Py_NewRef(names.get());
}

// use(name): switch to another of those.
PyObject *use(PyObject * /*module*/, PyObject *name) {
  const char *wanted = PyUnicode_AsUTF8(name);
  if (wanted == nullptr) {
    return nullptr;
  }
  for (const Target &target : targets()) {
    if (target.name == wanted) {
      active = target.kernels;
      Py_RETURN_NONE;
    }
  }
  return PyErr_Format(PyExc_ValueError, "this CPU does not run %s", wanted);
}

using Function = PyObject *(*)(PyObject *, PyObject *const *, Py_ssize_t);

// No C++ exception may reach the interpreter.
template <Function F>
PyObject *guarded(PyObject *module, PyObject *const *arguments, Py_ssize_t count) {
  try {
    return F(module, arguments, count);
  } catch (const std::bad_alloc &) {
    return PyErr_NoMemory();
  }
}

template <Function F> PyMethodDef method(const char *name) noexcept {
  // The cast goes through a function without arguments, as CPython's own does.
  const auto erased = reinterpret_cast<void (*)()>(guarded<F>);
  return {name, reinterpret_cast<PyCFunction>(erased), METH_FASTCALL, nullptr};
}

std::array methods{
    PyMethodDef{"connect", connect_to, METH_O, nullptr},
    PyMethodDef{"use", use, METH_O, nullptr},
    PyMethodDef{"commit", commit, METH_O, nullptr},
    method<descend>("descend"),
    method<gather>("gather"),
    method<scatter>("scatter"),
    method<survey>("survey"),
    method<squares>("squares"),
    method<call<kProject>>("project"),
    method<call<kRetract>>("retract"),
    method<call<kOrthogonalize>>("orthogonalize"),
    method<call<kSpdGradient>>("spd_gradient"),
    method<call<kSpdRetract>>("spd_retract"),
    method<call<kNewton>>("newton"),
    method<call<kSpan>>("span"),
    method<call<kCombine>>("combine"),
    method<call<kDot>>("dot"),
    PyMethodDef{},
};

PyModuleDef definition{PyModuleDef_HEAD_INIT,
                       "_kernels",
                       nullptr,
                       -1,
                       methods.data(),
                       nullptr,
                       nullptr,
                       nullptr,
                       nullptr};

} // namespace

std::optional<double> unlocked(Kernel Kernels::*kernel, const Job &job, Index units, Index cost,
                               long threads) {
  std::optional<double> result;
  PyThreadState *saved = PyEval_SaveThread();
  try {
    result =
        run(active->*kernel, job, units, cost, static_cast<int>(std::clamp(threads, 1L, 1024L)));
  } catch (const std::bad_alloc &) {
    result.reset();
  }
  PyEval_RestoreThread(saved);
  if (!result) {
    PyErr_NoMemory();
  }
  return result;
}

} // namespace rsto

// NOLINTNEXTLINE(bugprone-reserved-identifier): Python chooses the name
PyMODINIT_FUNC PyInit__kernels() { return PyModule_Create(&rsto::definition); }
