// Python objects to kernel arguments, through the buffer protocol: no NumPy headers are needed.
#pragma once
#include <Python.h>

#include <climits>
#include <cstring>
#include <type_traits>

#include "../kernels/algebra.h"

template <class T, class = void>
struct ScalarOf {
  using type = T;
};
template <class T>
struct ScalarOf<T, std::void_t<typename T::Scalar>> {
  using type = typename T::Scalar;
};

// Holds the buffers of one call open. A failed `read` leaves a Python error set.
class Arguments {
 public:
  ~Arguments() {
    while (open_) PyBuffer_Release(&views_[--open_]);
  }

  bool read(PyObject* object, int& value) {
    long whole = PyLong_AsLong(object);
    value = int(whole);
    return !(whole == -1 && PyErr_Occurred()) && (whole == value || fail("a 32-bit integer"));
  }

  bool read(PyObject* object, float& value) {
    value = float(PyFloat_AsDouble(object));
    return !(value == -1 && PyErr_Occurred());
  }

  bool read(PyObject* object, Vec3& value) { return read_three(object, value); }
  bool read(PyObject* object, Cell& value) { return read_three(object, value); }

  bool read(PyObject* object, Pose& pose) {
    In<double> matrix;
    if (!read(object, matrix)) return false;
    if (matrix.size != 16) return fail("a 4x4 matrix");
    for (int k = 0; k < 12; ++k) pose.m[k] = float(matrix.data[k]);
    return true;
  }

  template <class T>
  bool read(PyObject* object, Array<T>& array) {
    using Scalar = typename ScalarOf<std::remove_const_t<T>>::type;
    Py_buffer& view = views_[open_];
    int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (std::is_const_v<T> ? 0 : PyBUF_WRITABLE);
    if (PyObject_GetBuffer(object, &view, flags) < 0) return false;
    ++open_;
    const char* codes = std::is_floating_point_v<Scalar> ? "fd" : std::is_signed_v<Scalar> ? "ilq" : "BH";
    if (view.itemsize != sizeof(Scalar) || !std::strchr(codes, view.format[0]) || view.len % sizeof(T) ||
        view.len / sizeof(T) > INT_MAX)
      return fail("an aligned array of the kernel's element type");
    array = {static_cast<T*>(view.buf), int(view.len / sizeof(T))};
    return true;
  }

 private:
  template <class Three>
  bool read_three(PyObject* object, Three& value) {
    if (!PyList_Check(object) || PyList_GET_SIZE(object) != 3) return fail("a list of three numbers");
    return read(PyList_GET_ITEM(object, 0), value.x) && read(PyList_GET_ITEM(object, 1), value.y) &&
           read(PyList_GET_ITEM(object, 2), value.z);
  }

  bool fail(const char* wanted) {
    PyErr_Format(PyExc_TypeError, "kernel argument must be %s", wanted);
    return false;
  }

  Py_buffer views_[32];
  int open_ = 0;
};
