// The kernels. Each is specified by the JAX twin of the Python `Kernel` that has its name.
#pragma once

#include <string_view>

#include "call.h"

namespace specbm {

void sparse_product(Call& call);
void sampled_products(Call& call);
void inner_product(Call& call);
void gram(Call& call);
void row_gram(Call& call);
void cholesky_qr(Call& call);
void spectral_interior_point(Call& call);
void newton_step(Call& call);
void damped_least_squares(Call& call);
void greedy_colours(Call& call);
void breadth_first_order(Call& call);
void oblique_sweeps(Call& call);
void stiefel_sweeps(Call& call);
void least_squares_sweep(Call& call);
void lagrangian_steps(Call& call);
void cut_search(Call& call);
void lanczos_proof(Call& call);

// Throws if there is no such kernel, or if it refuses the arrays.
void run_kernel(std::string_view name, Call& call);

}  // namespace specbm
