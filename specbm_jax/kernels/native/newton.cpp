// One step of the primal-dual interior point, on dense constraints and small real cones.
// `solvers/interior/newton.py` and `refinement.py` explain it, under the same names.
#include <memory>
#include <tuple>

#include "flat.h"
#include "kernels.h"
#include "scalings.h"

namespace specbm {
namespace {

constexpr double kSolveError = 1e-3, kMostShare = 0.99, kLooseness = 10, kLongestStep = 100;
constexpr int kMostIdleSteps = 6;

// Each row of the table has a cone's kind and its size.
struct Cones {
  Array<const std::int32_t> table;
  Index width = 0, degree = 0, free = 0;

  explicit Cones(Array<const std::int32_t> own) : table(own) {
    for (Index i = 0; i < table.rows; ++i) {
      const Index kind = table.row(i)[0], size = table.row(i)[1];
      require(size > 0 && size < (1 << 15) && kind >= (i > 0) && kind <= 3,
              "there is no such cone");
      width += this->kind(i) == ConeKind::kSemidefinite ? size * size : size;
      free += this->kind(i) == ConeKind::kFree ? size : 0;
      degree += this->kind(i) == ConeKind::kSecondOrder ? 1 : size;
    }
    degree -= free;
  }

  ConeKind kind(Index i) const { return static_cast<ConeKind>(table.row(i)[0]); }

  template <class Real>
  Flat<Real> without_free(Flat<Real> vector) const {
    std::fill_n(vector.begin(), free, 0);
    return vector;
  }
};

template <class Real>
class ProductScaling {
 public:
  ProductScaling(const Cones& cones, const Real* held, const Real* z, Real mu, Real typical,
                 Array<const Real> lengths) {
    for (Index i = 0; i < cones.table.rows; ++i) {
      const Index size = cones.table.row(i)[1], at = point_.size();
      if (cones.kind(i) == ConeKind::kFree) {
        add<FreeScaling<Real>>(size, held + at, typical, Real(kLooseness) / std::sqrt(mu));
      } else if (cones.kind(i) == ConeKind::kNonnegative) {
        add<NonnegativeScaling<Real>>(size, held + at, z + at);
      } else if (cones.kind(i) == ConeKind::kSecondOrder) {
        add<SecondOrderScaling<Real>>(size, held + at, z + at);
      } else {
        add<SemidefiniteScaling<Real>>(size, held + at, z + at, lengths);
      }
    }
  }

  const Flat<Real>& point() const { return point_; }

  // Into zeros, which stay where a constraint does not touch a cone.
  void scale(const Real* dual, Real* scaled) const {
    each([=](const Scaling<Real>& part, Index at) {
      const bool touches =
          std::any_of(dual + at, dual + at + part.width(), [](Real x) { return x != 0; });
      if (touches) part.scale(dual + at, scaled + at);
    });
  }

  Flat<Real> correction(Real centre, const Flat<Real>& dx, const Flat<Real>& dz) const {
    Flat<Real> target(dx.size());
    each([&](const auto& part, Index at) {
      part.correction(centre, &dx[at], &dz[at], &target[at]);
    });
    return target;
  }

  Real descent(const Flat<Real>& direction) const {
    Real steepest = 0;
    each([&](const auto& part, Index at) {
      steepest = std::max(steepest, part.descent(&direction[at]));
    });
    return steepest;
  }

  void move(const Flat<Real>& dx, Real* held) const {
    each([&](const auto& part, Index at) { part.move(&dx[at], held + at); });
  }

 private:
  template <class Part, class... Arguments>
  void add(Arguments... arguments) {
    const auto& own = parts_.emplace_back(std::make_unique<Part>(arguments...))->point();
    point_.insert(point_.end(), own.begin(), own.end());
  }

  template <class Visit>
  void each(const Visit& visit) const {
    Index at = 0;
    for (const auto& part : parts_) {
      visit(*part, at);
      at += part->width();
    }
  }

  std::vector<std::unique_ptr<Scaling<Real>>> parts_;
  Flat<Real> point_;
};

// The scaled constraints, and the factor of their Gram matrix.
template <class Real>
class Factored {
 public:
  // The diagonal grows by each of the `shifts` until there is a factor.
  Factored(Array<const Real> constraints, const ProductScaling<Real>& scaling,
           Array<const Real> shifts)
      : entries_(constraints.size()),
        scaled_{entries_.data(), constraints.rows, constraints.width},
        factor_(constraints.rows) {
    const Index count = constraints.rows;
    for (Index i = 0; i < count; ++i)
      scaling.scale(constraints.row(i), &entries_[i * scaled_.width]);
    Square<Real> gram(count);
    symmetric_product<Real>(scaled_, scaled_, {gram[0], count, count});
    Real largest = 0;
    for (Index i = 0; i < count; ++i) largest = std::max(largest, gram[i][i]);
    for (Index attempt = 0; attempt < shifts.rows; ++attempt) {
      factor_ = gram;
      for (Index i = 0; i < count; ++i) {
        factor_[i][i] += shifts[attempt] * (gram[i][i] > 0 ? gram[i][i]
                                            : largest > 0  ? largest
                                                           : 1);
      }
      if (factor_.factorise()) return;
    }
    factor_ = Square<Real>(count, std::numeric_limits<Real>::quiet_NaN());
  }

  Flat<Real> apply(const Flat<Real>& x) const { return product(scaled_, x); }
  Flat<Real> adjoint(const Flat<Real>& y) const { return product(y, scaled_); }
  Flat<Real> solve(const Flat<Real>& right_side) const { return factor_.solved(right_side); }

 private:
  Flat<Real> entries_;
  Array<const Real> scaled_;
  Square<Real> factor_;
};

template <class Real>
struct Direction {
  Real dtau;
  Flat<Real> dx, dy;
};

template <class Real>
Direction<Real> refined(const Factored<Real>& system, Direction<Real> now, const Flat<Real>& image,
                        Real allowed, Index least, Index most) {
  const auto ratio = [](Real above, Real below) { return below == 0 ? 0 : above / below; };
  Flat<Real> residual = image - system.apply(now.dx), direction = now.dy;
  Real error = least > 0 ? std::numeric_limits<Real>::infinity() : inner(residual, residual);
  Real last_energy = 0;
  Direction<Real> best = now;
  for (Index steps = 0, at_best = 0;
       error > allowed * allowed &&
       steps < std::min(std::max(least, most), at_best + kMostIdleSteps);) {
    const Flat<Real> change = system.solve(residual);
    const Real energy = inner(change, residual);
    direction = change + ratio(energy, last_energy) * direction;
    const Flat<Real> moved = system.adjoint(direction);
    const Real length =
        ratio(inner(direction, residual), inner(moved, moved) + energy / Real(kLongestStep));
    now = {now.dtau, now.dx + length * moved, now.dy + length * direction};
    residual = image - system.apply(now.dx);
    last_energy = energy;
    ++steps;
    if (inner(residual, residual) < error) {
      error = inner(residual, residual);
      best = now;
      at_best = steps;
    }
  }
  return best;
}

template <class Real>
void take_step(Call& call) {
  const auto constraints = call.argument<Real>(kAnySize, kAnySize);
  const Cones cones(call.argument<std::int32_t>(kAnySize, 2));
  const Index count = constraints.rows, width = constraints.width;
  require(cones.width == width, "the arrays' shapes do not agree");
  const auto vector = [&](Index size) { return flat(call.argument<Real>(size)); };
  const auto shifts = call.argument<Real>(), lengths = call.argument<Real>();
  const Flat<Real> b = vector(count), held = vector(width), y = vector(count), z = vector(width);
  const Real given_kappa = call.scalar<Real>();
  const Flat<Real> x = vector(width), missed = vector(count), dual_residual = vector(width);
  const Real least_share = call.scalar<Real>(), aim = call.scalar<Real>();
  const Real typical = call.scalar<Real>(), least_centring = call.scalar<Real>();
  const Index refinements = call.scalar<std::int32_t>();
  const bool is_embedded = call.scalar<std::int32_t>() != 0;

  const Real overlap = std::abs(inner(x, z));
  const Real kappa = is_embedded ? given_kappa : overlap / std::max<Index>(cones.degree, 1);
  const Real total = overlap + kappa, mu = total / (cones.degree + 1);
  const ProductScaling<Real> scaling(cones, held.data(), z.data(), mu, typical, lengths);
  const Factored<Real> system(constraints, scaling, shifts);
  const Flat<Real>& here = scaling.point();
  Flat<Real> residual(width);
  scaling.scale(dual_residual.data(), residual.data());
  const Flat<Real> pull = system.apply(residual);
  const Flat<Real> image = cones.free ? product(constraints, cones.without_free(x)) : b - missed;

  const Flat<Real> per_tau = system.solve(missed + pull + Real(2) * image);
  const Flat<Real> of_tau = Real(2) * here + residual, imbalance = missed - pull;
  const Real stiffness =
      std::max(total + inner(imbalance, per_tau) + inner(residual, of_tau), kappa);

  const auto completed = [&](Real share, const Flat<Real>& target, const Flat<Real>& partial) {
    const Flat<Real> free = target - share * residual;
    const Real dtau = (inner(residual, free) - inner(imbalance, partial)) / stiffness * is_embedded;
    const Flat<Real> dy = partial + dtau * per_tau;
    return Direction<Real>{dtau, free - dtau * of_tau + system.adjoint(dy), dy};
  };
  const auto reaches = [&](const Flat<Real>& dx, const Flat<Real>& dz, Real dtau, Real dkappa) {
    const Real least = std::max<Real>(-dtau, 0.5);
    return std::pair{1 / std::max(scaling.descent(dx), least),
                     1 / std::max({scaling.descent(dz), least, -dkappa / kappa})};
  };

  const Flat<Real> to_zero = Real(-1) * here;
  const auto affine = completed(1, to_zero, system.solve(missed + pull + image));
  const Flat<Real> dx = affine.dx + affine.dtau * here, dz = to_zero - dx;
  const Real affine_dkappa = -kappa * (1 + affine.dtau);
  const auto [far_primal, far_dual] = reaches(dx, dz, affine.dtau, affine_dkappa);
  Real primal = std::min<Real>(far_primal, 1), dual = std::min<Real>(far_dual, 1);
  const Real reached = inner(here + primal * dx, here + dual * dz) +
                       (1 + primal * affine.dtau) * (kappa + dual * affine_dkappa);
  const Real fall = std::min<Real>(reached / total, 1);
  const Real centring = std::max(fall * fall, least_centring), share = 1 - centring;
  const Flat<Real> target = scaling.correction(centring * mu, dx, dz) - here;

  auto step =
      completed(share, target, system.solve(share * (missed + pull) - system.apply(target)));
  const Real dtau = step.dtau;
  for (Index i = 0; i < cones.free; ++i) step.dx[i] *= 2;
  const Real matters = std::fmin(aim * norm(b), total / norm(y));
  Real allowed = Real(kSolveError) * std::max(norm(missed), matters);
  allowed *= std::clamp<Real>(1 + dtau, 1 - kMostShare, 1);
  allowed = std::max(allowed, std::numeric_limits<Real>::epsilon() * norm(b));
  step = refined(system, step, (share + dtau) * missed, allowed, cones.free > 0, refinements);

  const Real dkappa = centring * mu - kappa - affine.dtau * affine_dkappa - kappa * dtau;
  const Flat<Real> whole = step.dx + dtau * here;
  std::tie(primal, dual) = reaches(whole, target - whole, dtau, dkappa);
  const Real caution =
      least_share + (Real(kMostShare) - least_share) * std::min<Real>({primal, dual, 1});
  primal = std::min<Real>(caution * primal, 1);
  dual = std::min<Real>(caution * dual, 1);

  const Real of_dual = dual / (1 + dual * dtau);
  const auto dual_change =
      cones.without_free((share + dtau) * dual_residual - product(step.dy, constraints));
  scaling.move(primal / (1 + primal * dtau) * step.dx, call.result<Real>(width).data);
  copy(y + of_dual * step.dy, call.result<Real>(count));
  copy(z + of_dual * dual_change, call.result<Real>(width));
  call.result<Real>(1)[0] = (kappa + dual * dkappa) / (1 + dual * dtau);
  call.result<Real>(1)[0] = std::min(primal, dual);
}

}  // namespace

void newton_step(Call& call) {
  call.is_double() ? take_step<double>(call) : take_step<float>(call);
}

}  // namespace specbm
