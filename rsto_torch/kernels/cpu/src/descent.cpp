// The Python functions of a whole step: one finds its results, and the other writes them.
#include "module.h"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <memory>
#include <vector>

namespace rsto {
namespace {

enum Table : std::uint8_t { kPoints, kGradients, kMeans, kSquares, kMaxima, kTables };
constexpr const char *kCapsule = "rsto_torch.results";

struct Results {
  std::array<std::vector<char *>, kTables> tables;
  Index size = 0, item = 0; // the entries of a matrix, and the bytes of an entry
  // From Python's allocator, so that tracemalloc sees them.
  std::unique_ptr<char, void (*)(void *)> values{nullptr, PyMem_RawFree};

  [[nodiscard]] Index count() const { return static_cast<Index>(tables[kPoints].size()); }
  // The new points, the new means, or the new squares beside their maxima.
  [[nodiscard]] char *part(Index index) const {
    return values.get() + index * count() * size * item;
  }
  [[nodiscard]] char *const *table(Table which) const {
    return tables[which].empty() ? nullptr : tables[which].data();
  }

  // Notes where each matrix, or each one's number, lies in a list of contiguous tensors.
  bool read(Table which, PyObject *list) {
    const Index each = which < kSquares ? size : 1;
    const Py_ssize_t length = PyList_Check(list) != 0 ? PyList_GET_SIZE(list) : 0;
    for (Py_ssize_t index = 0; index < length; ++index) {
      const auto tensor = real_tensor(PyList_GET_ITEM(list, index), which == kPoints);
      item = item == 0 && tensor ? tensor->bits / 8 : item;
      if (!tensor || tensor->bits != 8 * item || !tensor->is_contiguous()) {
        return false;
      }
      const Index entries = tensor->size();
      for (Index at = 0; at < entries; at += each) {
        if (at + each > entries) {
          return false;
        }
        tables[which].push_back(tensor->start() + at * item);
      }
    }
    return count() > 0 && tables[which].size() == tables[kPoints].size();
  }

  void write(Table which, const char *from, Index step, Index entries) const {
    for (char *target : tables[which]) {
      std::memcpy(target, from, entries * item);
      from += step * item;
    }
  }
};

void release(PyObject *capsule) {
  delete static_cast<Results *>(PyCapsule_GetPointer(capsule, kCapsule));
}

} // namespace

// descend(lists, rows, columns, numbers, threads) -> (results, the estimates' squared norm), or
// None The lists are the first two to five of the tables. Their tensors must outlive the results.
PyObject *descend(PyObject * /*module*/, PyObject *const *arguments, Py_ssize_t count) {
  if (!has_arguments(count, 5)) {
    return nullptr;
  }
  Recurrence n{};
  const Index rows = PyLong_AsLong(arguments[1]);
  const Index columns = PyLong_AsLong(arguments[2]);
  const long threads = PyLong_AsLong(arguments[4]);
  const Py_ssize_t lists = PyTuple_Size(arguments[0]);
  if (PyErr_Occurred() != nullptr ||
      PyArg_ParseTuple(arguments[3], "ddddddddddd", &n.sign, &n.decay, &n.lr, &n.memory, &n.weight,
                       &n.ahead, &n.second, &n.scale, &n.floor, &n.noise, &n.turns) == 0) {
    return nullptr;
  }
  auto results = std::make_unique<Results>();
  results->size = rows * columns;
  bool suits = rows > 0 && columns > 0 && lists > kGradients && lists <= kTables;
  for (Py_ssize_t index = 0; suits && index < lists; ++index) {
    suits = results->read(static_cast<Table>(index), PyTuple_GET_ITEM(arguments[0], index));
  }
  if (!suits) {
    Py_RETURN_NONE;
  }
  const Index matrices = results->count();
  const Index size = results->size;
  results->values.reset(
      static_cast<char *>(PyMem_RawMalloc(matrices * (2 * size + 2) * results->item)));
  if (!results->values) {
    return PyErr_NoMemory();
  }
  const Descent descent{n,
                        results->table(kPoints),
                        results->table(kGradients),
                        results->table(kMeans),
                        results->table(kSquares),
                        results->table(kMaxima)};
  const Stack tall = rows < columns ? Stack{nullptr, {matrices, columns, rows}, {size, 1, columns}}
                                    : Stack{nullptr, {matrices, rows, columns}, {size, columns, 1}};
  Job job;
  job.stacks = {Stack{results->part(0), tall.shape, tall.steps},
                Stack{results->part(1), tall.shape, tall.steps},
                Stack{results->part(2), {matrices, 1, 2}, {2, 2, 1}}};
  job.is_double = results->item == sizeof(double);
  job.descent = &descent;
  const Index cost = 8 * size * std::max<Index>(tall.shape[2], 8);
  const auto squares = unlocked(&Kernels::descend, job, matrices, cost, threads);
  if (!squares) {
    return nullptr;
  }
  if (!std::isfinite(*squares)) {
    Py_RETURN_NONE;
  }
  const Held capsule(PyCapsule_New(results.get(), kCapsule, release));
  if (capsule.get() == nullptr) {
    return nullptr;
  }
  results.release(); // NOLINT(bugprone-unused-return-value): the capsule owns them now
  return Py_BuildValue("Od", capsule.get(), *squares);
}

// commit(results): write them where their inputs lie.
PyObject *commit(PyObject * /*module*/, PyObject *capsule) {
  const auto *results = static_cast<const Results *>(PyCapsule_GetPointer(capsule, kCapsule));
  if (results == nullptr) {
    return nullptr;
  }
  results->write(kPoints, results->part(0), results->size, results->size);
  results->write(kMeans, results->part(1), results->size, results->size);
  results->write(kSquares, results->part(2), 2, 1);
  results->write(kMaxima, results->part(2) + results->item, 2, 1);
  Py_RETURN_NONE;
}

} // namespace rsto
