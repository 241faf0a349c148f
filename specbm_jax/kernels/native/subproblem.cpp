// The interior-point method for the bundle's subproblem. `subproblem/interior_point.py` explains
// it.
#include <optional>

#include "flat.h"
#include "kernels.h"
#include "square.h"

namespace specbm {
namespace {

constexpr int kMostIterations = 50;
constexpr double kToBoundary = 0.98;

// The place of each of a point's entries in Diag(η, S), and its scale.
template <class Real>
struct Coordinates {
  struct Place {
    Index row, column;
    Real scale;
  };
  Index order = 1;
  std::vector<Place> places{{0, 0, 1}};

  explicit Coordinates(Index dimension) {
    while (1 + order * (order - 1) / 2 < dimension) ++order;
    require(1 + order * (order - 1) / 2 == dimension, "no bundle has points of this length");
    for (Index row = 1; row < order; ++row) {
      for (Index column = row; column < order; ++column) {
        places.push_back({row, column, std::sqrt(Real(row == column ? 1 : 2))});
      }
    }
  }

  Square<Real> matrix(const Flat<Real>& point) const {
    Square<Real> result(order);
    for (std::size_t i = 0; i < places.size(); ++i) {
      const auto [row, column, scale] = places[i];
      result[row][column] = result[column][row] = point[i] / scale;
    }
    return result;
  }

  Flat<Real> point(const Square<Real>& matrix) const {
    Flat<Real> result;
    result.reserve(places.size());
    for (const auto [row, column, scale] : places) {
      result.push_back((matrix[row][column] + matrix[column][row]) * (scale / 2));
    }
    return result;
  }
};

template <class Real>
struct Iterate {
  Flat<Real> x, z;
  Real s, u;

  Iterate after(const Iterate& step, Real length) const {
    return {x + length * step.x, z + length * step.z, s + length * step.s, u + length * step.u};
  }

  Real complementarity() const { return inner(x, z) + s * u; }
};

template <class Real>
class InteriorPoint {
 public:
  explicit InteriorPoint(Array<const Real> hessian)
      : hessian_(hessian),
        space_(hessian.rows),
        identity_(space_.point(Square<Real>(space_.order, 1))),
        system_(hessian.rows) {}

  const Coordinates<Real>& space() const { return space_; }
  const Flat<Real>& identity() const { return identity_; }

  // Nothing if a factorisation fails.
  std::optional<Iterate<Real>> newton_step(const Iterate<Real>& now, const Flat<Real>& gradient) {
    const Square<Real> dual = space_.matrix(now.z);
    Square<Real> x_root = space_.matrix(now.x), z_root = dual;
    if (!x_root.factorise() || !z_root.factorise()) return {};
    x_root = x_root.inverse_factor();
    z_root = z_root.inverse_factor();
    const Square<Real> inverse = x_root.transposed() * x_root;
    if (!factorise_system(inverse, dual)) return {};
    const Flat<Real> along_trace = system_.solved(identity_);
    const Flat<Real> pull = gradient + now.u * identity_;

    const auto direction = [&](const Square<Real>& target, Real scalar_target) {
      const Flat<Real> aim = space_.point(inverse * target);
      const Flat<Real> free = system_.solved(aim - pull);
      const Real du = (inner(identity_, free) + scalar_target / now.u - now.s) /
                      (inner(identity_, along_trace) + now.s / now.u);
      const Flat<Real> dx = free - du * along_trace;
      const Flat<Real> response = space_.point(inverse * space_.matrix(dx) * dual);
      const Flat<Real> dz = aim - now.z - response;
      return Iterate<Real>{dx, dz, -inner(identity_, dx), du};
    };
    const auto longest = [&](const Iterate<Real>& step) {
      const Real of_x = least_eigenvalue(x_root * space_.matrix(step.x) * x_root.transposed());
      const Real of_z = least_eigenvalue(z_root * space_.matrix(step.z) * z_root.transposed());
      const Real share = kToBoundary;
      return share / std::max({share, -of_x, -of_z, -step.s / now.s, -step.u / now.u});
    };

    const Iterate<Real> affine = direction(Square<Real>(space_.order), 0);
    const Real fall = now.after(affine, longest(affine)).complementarity() / now.complementarity();
    const Real mu = fall * fall * now.complementarity() / (space_.order + 1);
    Square<Real> target(space_.order, mu);
    const Square<Real> second_order = space_.matrix(affine.x) * space_.matrix(affine.z);
    add_multiple<Real>(target[0], -1, second_order[0], space_.order * space_.order);
    const Iterate<Real> step = direction(target, mu - affine.s * affine.u);
    return now.after(step, longest(step));
  }

 private:
  // The Hessian plus the symmetric Kronecker product of these two.
  bool factorise_system(const Square<Real>& inverse, const Square<Real>& dual) {
    for (Index i = 0; i < hessian_.rows; ++i) {
      const auto [row, column, scale] = space_.places[i];
      const Real *a = inverse[row], *b = inverse[column], *c = dual[row], *d = dual[column];
      for (Index j = 0; j <= i; ++j) {
        const auto [p, q, other] = space_.places[j];
        const Real total = a[p] * d[q] + a[q] * d[p] + c[p] * b[q] + c[q] * b[p];
        system_[i][j] = hessian_.row(i)[j] + total * (scale * other / 4);
      }
      system_[i][i] *= 1 + 10 * std::numeric_limits<Real>::epsilon();
    }
    return system_.factorise();
  }

  Array<const Real> hessian_;
  Coordinates<Real> space_;
  Flat<Real> identity_;
  Square<Real> system_;
};

template <class Real>
void improve(Call& call) {
  const auto hessian = call.argument<Real>(kAnySize, kAnySize);
  const Index dimension = hessian.rows;
  require(hessian.width == dimension, "the arrays' shapes do not agree");

  const auto start = flat(call.argument<Real>(dimension));
  const auto slope = flat(call.argument<Real>(dimension));
  const Real decrease = call.scalar<Real>(), share = call.scalar<Real>();
  const Real floor = call.scalar<Real>();
  const auto best = call.updated<Real>(dimension);
  Real& best_value = call.updated<Real>(1)[0];
  Real& best_gap = call.updated<Real>(1)[0];
  std::int32_t& converged = call.updated<std::int32_t>(1)[0];
  std::int32_t& iterations = call.updated<std::int32_t>(1)[0];
  if (converged) return;

  const auto gradient_at = [&](const Flat<Real>& point) {
    return slope + product(hessian, point - start);
  };
  InteriorPoint<Real> method(hessian);
  const auto& identity = method.identity();
  const auto x = Real(0.9) * flat(best) + Real(0.1) / Real(method.space().order + 1) * identity;
  Flat<Real> gradient = gradient_at(x);
  const Real u = 2 * norm(gradient) + floor;
  std::optional<Iterate<Real>> now{{x, gradient + u * identity, 1 - inner(x, identity), u}};

  const Real least = std::numeric_limits<Real>::epsilon() * floor;
  for (int count = 0; count < kMostIterations && !converged; ++count) {
    if (!(now->complementarity() > least)) return;
    ++iterations;
    now = method.newton_step(*now, gradient);
    if (!now) return;
    gradient = gradient_at(now->x);
    const Real lowest = least_eigenvalue(method.space().matrix(gradient));
    const Real gap = inner(now->x, gradient) - std::min<Real>(lowest, 0);
    const Real value = decrease + inner(now->x - start, slope + gradient) / 2;
    converged = gap <= std::max(share * value, floor);
    if (converged || gap < best_gap) {
      copy(now->x, best);
      best_value = value;
      best_gap = gap;
    }
  }
}

}  // namespace

void spectral_interior_point(Call& call) {
  call.is_double() ? improve<double>(call) : improve<float>(call);
}

}  // namespace specbm
