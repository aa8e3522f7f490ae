// The binding. It uses Python's stable interface, and nothing of torch's.
#include <Python.h>

#include "call.h"

namespace {

// 0 for the baseline, 1 for AVX2 and 2 for AVX-512.
int best_level() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                    __builtin_cpu_supports("avx512vl");
  return wide ? 2 : 1;
#else
  return 0;
#endif
}

void dispatch([[maybe_unused]] int level, const std::string& kernel, csep::Call& call) {
#if defined(__x86_64__)
  if (level == 2) return csep::run_avx512(kernel, call);
  if (level == 1) return csep::run_avx2(kernel, call);
#endif
  csep::run_baseline(kernel, call);
}

// Each value is a number, or (address, kind, (rows, columns), strides).
bool parse(PyObject* arguments, csep::Call& call) {
  PyObject *key, *value;
  for (Py_ssize_t place = 0; PyDict_Next(arguments, &place, &key, &value);) {
    const char* name = PyUnicode_AsUTF8AndSize(key, nullptr);
    if (!name) return false;
    if (!PyTuple_Check(value)) {
      call.numbers[name] = PyFloat_AsDouble(value);
      if (PyErr_Occurred()) return false;
      continue;
    }
    unsigned long long address;
    int kind;
    Py_ssize_t rows, columns, down, across;
    if (!PyArg_ParseTuple(value, "Ki(nn)(nn)", &address, &kind, &rows, &columns, &down, &across))
      return false;
    call.arrays[name] = {reinterpret_cast<void*>(address),
                         static_cast<csep::Array::Kind>(kind & 3),
                         rows,
                         columns,
                         rows > 1 ? down : 0,
                         columns > 1 ? across : 0};
  }
  return true;
}

PyObject* run(PyObject*, PyObject* given) {
  const char* kernel;
  int single, level;
  PyObject* arguments;
  csep::Call call;
  if (!PyArg_ParseTuple(given, "spiO!", &kernel, &single, &level, &PyDict_Type, &arguments))
    return nullptr;
  call.single = single;
  if (!parse(arguments, call)) return nullptr;

  PyObject* error = nullptr;
  std::string message;
  PyThreadState* thread = PyEval_SaveThread();
  call.interrupted = [&] {
    PyEval_RestoreThread(thread);
    const bool raised = PyErr_Occurred() || PyErr_CheckSignals() != 0;
    thread = PyEval_SaveThread();
    return raised;
  };
  try {
    dispatch(std::min(level, best_level()), kernel, call);
  } catch (const std::bad_alloc&) {
    error = PyExc_MemoryError;
    message = "The kernels ran out of memory.";
  } catch (const std::exception& failure) {
    error = PyExc_RuntimeError;
    message = failure.what();
  }
  PyEval_RestoreThread(thread);
  if (PyErr_Occurred()) return nullptr;
  if (error) return PyErr_Format(error, "%s: %s", kernel, message.c_str());
  return PyByteArray_FromStringAndSize(reinterpret_cast<const char*>(call.result.data()),
                                       call.result.size() * sizeof(double));
}

PyObject* level(PyObject*, PyObject*) { return PyLong_FromLong(best_level()); }

PyMethodDef methods[] = {
    {"run", run, METH_VARARGS,
     "run(kernel, single, level, arguments) returns a bytearray of doubles."},
    {"level", level, METH_NOARGS, "The best instruction set of this processor."},
    {nullptr, nullptr, 0, nullptr}};

PyModuleDef module = {
    PyModuleDef_HEAD_INIT, "_native", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC PyInit__native() {
  PyObject* created = PyModule_Create(&module);
#if defined(Py_GIL_DISABLED)
  if (created) PyUnstable_Module_SetGIL(created, Py_MOD_GIL_NOT_USED);  // calls share no state
#endif
  return created;
}
