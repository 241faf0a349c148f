// The least-squares solution of a small problem's linearised optimality conditions.
// `derivatives/damped.py` explains it, under the same names.
#include <tuple>

#include "flat.h"
#include "kernels.h"
#include "square.h"

namespace specbm {
namespace {

template <class Real>
class Damped {
 public:
  Damped(Array<const Real> constraints, Array<const Real> curvature, Array<const Real> of_ball,
         Real damping)
      : constraints_(constraints),
        of_ball_(of_ball),
        curvature_(flat(curvature)),
        give_(curvature_),
        schur_(constraints.rows) {
    const Index count = constraints.rows, width = constraints.width;
    for (Real& entry : give_) entry = 1 / (entry + damping);
    Flat<Real> weighed = flat(constraints);
    for (Index i = 0; i < count; ++i) {
      for (Index j = 0; j < width; ++j) weighed[i * width + j] *= give_[j];
    }
    symmetric_product<Real>({weighed.data(), count, width}, constraints, {schur_[0], count, count});
    const Real rounding = 2 * std::sqrt(Real(count)) * std::numeric_limits<Real>::epsilon();
    for (Index i = 0; i < count; ++i) schur_[i][i] += damping + rounding * schur_[i][i];
    add_multiple<Real>(schur_[0], 1, of_ball.data, of_ball.size());
    if (!schur_.factorise()) schur_ = Square<Real>(count, std::numeric_limits<Real>::quiet_NaN());
  }

  // K⁻¹·vector, and H times that.
  std::pair<Flat<Real>, Flat<Real>> operator()(const Flat<Real>& vector) const {
    const auto middle = vector.begin() + constraints_.width;
    const Flat<Real> g(vector.begin(), middle), h(middle, vector.end());
    const Flat<Real> dy = Real(-1) * schur_.solved(h + product(constraints_, give_ * g));
    const Flat<Real> force = product(dy, constraints_), change = give_ * (g + force);
    Flat<Real> response = product(constraints_, change);
    if (of_ball_.rows > 0) response = response + product(of_ball_, dy);
    return {joined(change, dy), joined(curvature_ * change - force, Real(-1) * response)};
  }

 private:
  static Flat<Real> joined(Flat<Real> first, const Flat<Real>& second) {
    first.insert(first.end(), second.begin(), second.end());
    return first;
  }

  Array<const Real> constraints_, of_ball_;
  Flat<Real> curvature_, give_;
  Square<Real> schur_;
};

template <class Real>
void filter(Call& call) {
  const auto constraints = call.argument<Real>(kAnySize, kAnySize);
  const Index count = constraints.rows, size = constraints.width + count;
  const auto curvature = call.argument<Real>(constraints.width);
  const auto of_ball = call.argument<Real>(kAnySize, count);
  require(of_ball.rows == 0 || of_ball.rows == count, "the arrays' shapes do not agree");
  const Real damping = call.scalar<Real>();
  const auto rows = call.argument<Real>(kAnySize, 6);
  const Flat<Real> wanted = flat(call.argument<Real>(size));

  const Damped<Real> damped(constraints, curvature, of_ball, damping);
  Flat<Real> v = wanted, u = wanted, solution = wanted, image;
  for (Index i = 0; i < rows.rows; ++i) {
    std::tie(solution, image) = damped(v);
    const auto next = [&](const Real* of) { return of[0] * v + of[1] * image + of[2] * u; };
    std::tie(v, u) = std::pair{next(rows.row(i)), next(rows.row(i) + 3)};
  }
  copy(solution, call.result<Real>(size));
  copy(wanted - v, call.result<Real>(size));
  copy(damping * damped(wanted - v).first, call.result<Real>(size));
}

}  // namespace

void damped_least_squares(Call& call) {
  call.is_double() ? filter<double>(call) : filter<float>(call);
}

}  // namespace specbm
