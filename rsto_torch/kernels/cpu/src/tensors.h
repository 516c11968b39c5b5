// Reads a tensor's address, shape and strides through the table of C functions that DLPack defines
// and torch provides, so that nothing here is built against torch.
#pragma once

#include <Python.h>

#include <optional>

#include "job.h"

namespace rsto {

// DLPack's DLTensor.
struct Tensor {
  void *data;
  std::int32_t device_type, device_id, rank;
  std::uint8_t type_code, bits;
  std::uint16_t lanes;
  const Index *shape, *steps;
  std::uint64_t offset;

  [[nodiscard]] char *start() const { return static_cast<char *>(data) + offset; }
  [[nodiscard]] bool on_cpu() const { return device_type == 1; }
  [[nodiscard]] bool is_real() const { return type_code == 2 && (bits == 32 || bits == 64); }
  [[nodiscard]] Index size() const;
  // Whether the entries lie in the order of their indices, with no gaps.
  [[nodiscard]] bool is_contiguous() const;
  // The same in some order of the dimensions.
  [[nodiscard]] bool is_dense() const;
};

// Takes torch.Tensor. Sets an error, and returns false, if it has no table that we can read.
bool connect(PyObject *tensor_type);

// None for what is no tensor, or is not plain memory. A subclass counts only if `trusted`, since
// it may stand for other data.
std::optional<Tensor> describe(PyObject *object, bool trusted = false);

// The same, if it is a float32 or float64 tensor with entries on the CPU.
std::optional<Tensor> real_tensor(PyObject *object, bool trusted = false);

// Owns a reference.
class Held {
public:
  explicit Held(PyObject *object) : object(object) {}
  Held(const Held &) = delete;
  Held &operator=(const Held &) = delete;
  ~Held() { Py_XDECREF(object); }
  [[nodiscard]] PyObject *get() const { return object; }

private:
  PyObject *object;
};

// The bookkeeping over many parameters, as Python functions.
PyObject *gather(PyObject *module, PyObject *const *arguments, Py_ssize_t count);
PyObject *scatter(PyObject *module, PyObject *const *arguments, Py_ssize_t count);
PyObject *survey(PyObject *module, PyObject *const *arguments, Py_ssize_t count);

// Sets a TypeError unless there are so many arguments.
bool has_arguments(Py_ssize_t count, Py_ssize_t expected);

} // namespace rsto
