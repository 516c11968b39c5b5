// What the Python functions share.
#pragma once

#include "tensors.h" // Python.h must come first

namespace rsto {

// Runs a kernel of the instruction set in use, without the interpreter's lock. Sets an error, and
// returns none, if it fails.
std::optional<double> unlocked(Kernel Kernels::*kernel, const Job &job, Index units, Index cost,
                               long threads);

PyObject *descend(PyObject *module, PyObject *const *arguments, Py_ssize_t count);
PyObject *commit(PyObject *module, PyObject *capsule);

} // namespace rsto
