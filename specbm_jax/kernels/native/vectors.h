// Vectors as wide as the instruction set that this copy of the library is compiled for.
#pragma once

#include <cstring>
#include <type_traits>

#include "call.h"

// For the few functions that an innermost loop calls.
#define SPECBM_INLINE inline __attribute__((always_inline))
// Unrolled, a loop over a few vectors keeps them in registers.
#define SPECBM_UNROLL _Pragma("GCC unroll 4")

namespace specbm {

#ifdef __AVX512F__
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <class Real>
constexpr int kLanes = kVectorBytes / sizeof(Real);

template <class Real, int Lanes>
struct VectorOf {
  typedef Real Type __attribute__((vector_size(Lanes * sizeof(Real))));
};

template <class Real>
struct VectorOf<Real, 1> {
  using Type = Real;
};

template <class Real, int Lanes>
using Vector = typename VectorOf<Real, Lanes>::Type;

template <int N>
using Constant = std::integral_constant<int, N>;

template <int Lanes, class Real>
SPECBM_INLINE Vector<Real, Lanes> load(const Real* from) {
  Vector<Real, Lanes> vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <class Real, class AnyVector>
SPECBM_INLINE void store(Real* to, AnyVector vector) {
  std::memcpy(to, &vector, sizeof vector);
}

template <class Real, int Lanes>
SPECBM_INLINE Real sum_of_lanes(Vector<Real, Lanes> vector) {
  if constexpr (Lanes == 1) {
    return vector;
  } else {
    Vector<Real, Lanes / 2> halves[2];
    std::memcpy(halves, &vector, sizeof vector);
    return sum_of_lanes<Real, Lanes / 2>(halves[0] + halves[1]);
  }
}

// Calls visit(lanes, offset) on vectors that cover `size` entries, with narrower ones at the end.
template <int Lanes, class Visit>
SPECBM_INLINE void each_vector(Index size, const Visit& visit, Index offset = 0) {
  for (; offset + Lanes <= size; offset += Lanes) visit(Constant<Lanes>{}, offset);
  if constexpr (Lanes > 1) {
    if (offset < size) each_vector<Lanes / 2>(size, visit, offset);
  }
}

// The sum of all lanes of the vectors that `visit` returns.
template <class Real, int Lanes, class Visit>
SPECBM_INLINE Real sum_of_vectors(Index size, const Visit& visit, Index offset = 0) {
  Real total = 0;
  if (offset + Lanes <= size) {
    Vector<Real, Lanes> sums = visit(Constant<Lanes>{}, offset);
    for (offset += Lanes; offset + Lanes <= size; offset += Lanes) {
      sums += visit(Constant<Lanes>{}, offset);
    }
    total = sum_of_lanes<Real, Lanes>(sums);
  }
  if constexpr (Lanes > 1) {
    if (offset < size) total += sum_of_vectors<Real, Lanes / 2>(size, visit, offset);
  }
  return total;
}

template <int Lanes, class Real>
SPECBM_INLINE Real dot(const Real* left, const Real* right, Index size) {
  return sum_of_vectors<Real, Lanes>(size, [=](auto lanes, Index i) {
    return load<lanes()>(left + i) * load<lanes()>(right + i);
  });
}

// vector += weight·other.
template <class Real>
SPECBM_INLINE void add_multiple(Real* vector, Real weight, const Real* other, Index size) {
  each_vector<kLanes<Real>>(size, [=](auto lanes, Index i) {
    store(vector + i, load<lanes()>(vector + i) + weight * load<lanes()>(other + i));
  });
}

// Scratch memory of zeros that starts on a vector's boundary.
template <class Real>
class Scratch {
 public:
  explicit Scratch(Index size) : memory_(size + kLanes<Real>) {}

  Real* data() {
    const auto misaligned = reinterpret_cast<std::uintptr_t>(memory_.data()) % kVectorBytes;
    const auto skipped = (kVectorBytes - misaligned) / sizeof(Real);
    return memory_.data() + skipped;
  }

 private:
  std::vector<Real> memory_;
};

// Calls body(lanes) with the widest vector that a row of this width fills.
template <class Real, int Lanes = kLanes<Real>, class Body>
void with_lanes(Index width, const Body& body) {
  if constexpr (Lanes > 1) {
    if (width < Lanes) return with_lanes<Real, Lanes / 2>(width, body);
  }
  body(Constant<Lanes>{});
}

// Calls body(lanes, count) with the vectors that hold a row, or an even share of a long one.
template <class Real, class Body>
void with_registers(Index width, const Body& body) {
  with_lanes<Real>(width, [&](auto lanes) {
    const Index vectors = std::max<Index>((width + lanes() - 1) / lanes(), 1);
    const Index passes = (vectors + 3) / 4, count = (vectors + passes - 1) / passes;
    if constexpr (lanes() == kLanes<Real>) {
      if (count == 4) return body(lanes, Constant<4>{});
      if (count == 3) return body(lanes, Constant<3>{});
    }
    if constexpr (lanes() > 1) {
      if (count == 2) return body(lanes, Constant<2>{});
    }
    body(lanes, Constant<1>{});
  });
}

}  // namespace specbm
