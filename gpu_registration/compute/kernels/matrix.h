// Matrices of a fixed size, in double precision, for both devices. NVRTC cannot compile Eigen.
//
// An operation is a formula for one element, handed to `Matrix::set`. The elements do not depend on each
// other, so that loop is the one place at which to share them among a GPU's threads. The solver sets
// its large matrices in place, in shared memory, and only the small ones are values.
#pragma once
#include "core.h"

// A named run of rows or columns, such as POSITION.
template <int FIRST, int SIZE>
struct Range {
  static constexpr int first = FIRST;
  static constexpr int size = SIZE;
};

template <int ROWS, int COLUMNS, class Whole, int TOP, int LEFT>
struct Block;

// `Matrix<3, 3> m{}` is zero.
template <int ROWS, int COLUMNS>
struct Matrix {
  using Scalar = double;
  double elements[ROWS * COLUMNS];

  // Makes element (i, j) formula(i, j), which must read no other element of this matrix.
  template <class Formula>
  FUNCTION void set(Formula formula) {
    ROLLED
    for (int i = 0; i < ROWS; ++i) {
      SIMD_OR_ROLLED
      for (int j = 0; j < COLUMNS; ++j) elements[i * COLUMNS + j] = formula(i, j);
    }
  }

  template <class Formula>
  FUNCTION static Matrix of(Formula formula) {
    Matrix result;
    result.set(formula);
    return result;
  }

  FUNCTION double operator()(int i, int j) const { return elements[i * COLUMNS + j]; }
  FUNCTION double& operator()(int i, int j) { return elements[i * COLUMNS + j]; }
  // An element of a vector.
  FUNCTION double operator[](int i) const { return elements[i]; }
  FUNCTION double& operator[](int i) { return elements[i]; }

  template <int TOP, int HEIGHT, int LEFT, int WIDTH>
  FUNCTION Matrix<HEIGHT, WIDTH> block(Range<TOP, HEIGHT>, Range<LEFT, WIDTH>) const {
    static_assert(TOP + HEIGHT <= ROWS && LEFT + WIDTH <= COLUMNS, "the block is outside the matrix");
    return Matrix<HEIGHT, WIDTH>::of([&](int i, int j) { return (*this)(TOP + i, LEFT + j); });
  }

  // A block that can also be assigned to.
  template <int TOP, int HEIGHT, int LEFT, int WIDTH>
  FUNCTION Block<HEIGHT, WIDTH, Matrix, TOP, LEFT> block(Range<TOP, HEIGHT> rows, Range<LEFT, WIDTH> columns) {
    return {static_cast<const Matrix&>(*this).block(rows, columns), *this};
  }

  template <class Rows>
  FUNCTION auto rows(Rows range) const { return block(range, Range<0, COLUMNS>{}); }
  template <class Rows>
  FUNCTION auto rows(Rows range) { return block(range, Range<0, COLUMNS>{}); }
  template <class Columns>
  FUNCTION auto columns(Columns range) const { return block(Range<0, ROWS>{}, range); }
  template <class Columns>
  FUNCTION auto columns(Columns range) { return block(Range<0, ROWS>{}, range); }

  FUNCTION Matrix<ROWS, 1> column(int j) const {
    return Matrix<ROWS, 1>::of([&](int i, int) { return (*this)(i, j); });
  }
};

// A copy of part of a matrix. Assigning to it writes into the whole.
template <int ROWS, int COLUMNS, class Whole, int TOP, int LEFT>
struct Block : Matrix<ROWS, COLUMNS> {
  Whole& whole;

  FUNCTION void operator=(const Matrix<ROWS, COLUMNS>& value) {
    ROLLED
    for (int i = 0; i < ROWS; ++i) {
      SIMD_OR_ROLLED
      for (int j = 0; j < COLUMNS; ++j) whole(TOP + i, LEFT + j) = value(i, j);
    }
  }
  FUNCTION void operator+=(const Matrix<ROWS, COLUMNS>& value) { *this = *this + value; }
};

template <int SIZE>
using Vector = Matrix<SIZE, 1>;
using Vector3 = Vector<3>;
using Vector6 = Vector<6>;
using Matrix3 = Matrix<3, 3>;
using Matrix6 = Matrix<6, 6>;

// The vector whose element i is formula(i).
template <int N, class Formula>
FUNCTION Vector<N> vector_of(Formula formula) {
  return Vector<N>::of([&](int i, int) { return formula(i); });
}

template <int N>
FUNCTION Vector<N> constant(double value) {
  return vector_of<N>([&](int) { return value; });
}

template <int N>
FUNCTION Matrix<N, N> identity() {
  return Matrix<N, N>::of([](int i, int j) { return i == j ? 1.0 : 0.0; });
}

template <int N>
FUNCTION Matrix<N, N> diagonal_matrix(const Vector<N>& v) {
  return Matrix<N, N>::of([&](int i, int j) { return i == j ? v[i] : 0.0; });
}

template <int N>
FUNCTION Vector<N> diagonal(const Matrix<N, N>& a) {
  return vector_of<N>([&](int i) { return a(i, i); });
}

template <int M, int N>
FUNCTION Vector<M + N> stacked(const Vector<M>& top, const Vector<N>& bottom) {
  Vector<M + N> both;
  both.rows(Range<0, M>{}) = top;
  both.rows(Range<M, N>{}) = bottom;
  return both;
}

template <int R, int C>
FUNCTION Matrix<R, C> operator+(const Matrix<R, C>& a, const Matrix<R, C>& b) {
  return Matrix<R, C>::of([&](int i, int j) { return a(i, j) + b(i, j); });
}

template <int R, int C>
FUNCTION Matrix<R, C> operator-(const Matrix<R, C>& a, const Matrix<R, C>& b) {
  return Matrix<R, C>::of([&](int i, int j) { return a(i, j) - b(i, j); });
}

template <int R, int C>
FUNCTION Matrix<R, C> operator*(const Matrix<R, C>& a, double factor) {
  return Matrix<R, C>::of([&](int i, int j) { return a(i, j) * factor; });
}

template <int R, int C>
FUNCTION Matrix<R, C> operator/(const Matrix<R, C>& a, double divisor) { return a * (1 / divisor); }

template <int R, int C>
FUNCTION Matrix<R, C> operator-(const Matrix<R, C>& a) { return a * -1.0; }

// The formula of A B, for `set` or `of`. It refers to both matrices.
template <int R, int K, int C>
struct Product {
  const Matrix<R, K>& a;
  const Matrix<K, C>& b;

  FUNCTION double operator()(int i, int j) const {
    double sum = 0;
    UNROLL_ON_CPU
    for (int k = 0; k < K; ++k) sum += a(i, k) * b(k, j);
    return sum;
  }
};

template <int R, int K, int C>
FUNCTION Product<R, K, C> product(const Matrix<R, K>& a, const Matrix<K, C>& b) { return {a, b}; }

template <int R, int K, int C>
FUNCTION Matrix<R, C> operator*(const Matrix<R, K>& a, const Matrix<K, C>& b) { return Matrix<R, C>::of(product(a, b)); }

template <int R, int C>
FUNCTION Matrix<C, R> transpose(const Matrix<R, C>& a) {
  return Matrix<C, R>::of([&](int i, int j) { return a(j, i); });
}

// The product element by element.
template <int R, int C>
FUNCTION Matrix<R, C> times(const Matrix<R, C>& a, const Matrix<R, C>& b) {
  return Matrix<R, C>::of([&](int i, int j) { return a(i, j) * b(i, j); });
}

// diag(s) A diag(s)
template <int N>
FUNCTION Matrix<N, N> scaled(const Matrix<N, N>& a, const Vector<N>& s) {
  return Matrix<N, N>::of([&](int i, int j) { return s[i] * a(i, j) * s[j]; });
}

// F P F^T
template <int R, int N>
FUNCTION Matrix<R, R> sandwich(const Matrix<R, N>& F, const Matrix<N, N>& P) { return F * P * transpose(F); }

// G P G^T, where G is F along a range of axes and the identity along the others.
template <int N, int FIRST, int SIZE>
FUNCTION void sandwich_in_place(const Matrix<SIZE, SIZE>& F, Range<FIRST, SIZE> range, Matrix<N, N>& P) {
  P.rows(range) = F * P.rows(range);
  P.columns(range) = P.columns(range) * transpose(F);
}

// Removes the asymmetry that rounding leaves in a covariance.
template <int N>
FUNCTION Matrix<N, N> symmetric(const Matrix<N, N>& a) {
  return Matrix<N, N>::of([&](int i, int j) { return (a(i, j) + a(j, i)) / 2; });
}

template <int N>
FUNCTION double dot(const Vector<N>& a, const Vector<N>& b) {
  double total = 0;
  ROLLED
  for (int i = 0; i < N; ++i) total += a[i] * b[i];
  return total;
}

template <int N>
FUNCTION double sum(const Vector<N>& v) { return dot(v, constant<N>(1)); }

template <int N>
FUNCTION double norm(const Vector<N>& v) { return sqrt(dot(v, v)); }

template <int N>
FUNCTION double trace(const Matrix<N, N>& a) { return sum(diagonal(a)); }

// One step of elimination. The pivot's row is scaled and changes places with row k, and every other
// row subtracts its factor times that.
template <int N, int C>
FUNCTION void eliminate(Matrix<N, C>& M, int k, int pivot, double scale, const Vector<N>& factors) {
  Matrix<1, C> row = Matrix<1, C>::of([&](int, int j) { return M(pivot, j) * scale; });
  SIMD_OR_ROLLED
  for (int j = 0; j < C; ++j) M(pivot, j) = M(k, j);
  ROLLED
  for (int i = 0; i < N; ++i) {
    SIMD_OR_ROLLED
    for (int j = 0; j < C; ++j) M(i, j) = i == k ? row[j] : M(i, j) - factors[i] * row[j];
  }
}

// Replaces B with A^-1 B by Gauss-Jordan elimination with partial pivoting, and destroys A.
template <int N, int C>
FUNCTION void solve_in_place(Matrix<N, N>& A, Matrix<N, C>& B) {
  ROLLED
  for (int k = 0; k < N; ++k) {
    int pivot = k;
    ROLLED
    for (int i = k + 1; i < N; ++i) pivot = fabs(A(i, k)) > fabs(A(pivot, k)) ? i : pivot;
    double per_pivot = 1 / A(pivot, k);
    Vector<N> factors = A.column(k);
    factors[pivot] = factors[k];
    eliminate(A, k, pivot, per_pivot, factors);
    eliminate(B, k, pivot, per_pivot, factors);
  }
}

// A^-1 B
template <int N, int C>
FUNCTION Matrix<N, C> solve(Matrix<N, N> A, Matrix<N, C> B) {
  solve_in_place(A, B);
  return B;
}

// Turns a symmetric A to its eigenvalues by Jacobi's rotations J: A <- J^T A J and V <- V J. It stops
// when no correlation A_ab / sqrt(A_aa A_bb) exceeds `tolerance`. A row of zeros keeps its place.
template <int N>
FUNCTION void diagonalise(Matrix<N, N>& A, Matrix<N, N>& V, double tolerance) {
  constexpr int MAX_SWEEPS = 8;  // convergence is quadratic, and five usually do
  bool has_rotated = true;
  ROLLED
  for (int sweep = 0; sweep < MAX_SWEEPS && has_rotated; ++sweep) {
    has_rotated = false;
    ROLLED
    for (int a = 0; a < N; ++a) {
      ROLLED
      for (int b = a + 1; b < N; ++b) {
        if (!(A(a, b) * A(a, b) > tolerance * tolerance * A(a, a) * A(b, b) + 1e-12)) continue;
        has_rotated = true;
        double cotangent_twice = (A(b, b) - A(a, a)) / (2 * A(a, b));
        double sign = cotangent_twice < 0 ? -1 : 1;
        double tangent = sign / (fabs(cotangent_twice) + sqrt(cotangent_twice * cotangent_twice + 1));
        double cosine = 1 / sqrt(tangent * tangent + 1);
        double sine = tangent * cosine;
        auto rotate = [&](double& u, double& v) {
          double old_u = u;
          u = cosine * old_u - sine * v;
          v = sine * old_u + cosine * v;
        };
        ROLLED
        for (int k = 0; k < N; ++k) {
          rotate(A(k, a), A(k, b));
          rotate(V(k, a), V(k, b));
        }
        ROLLED
        for (int k = 0; k < N; ++k) rotate(A(a, k), A(b, k));
      }
    }
  }
}
