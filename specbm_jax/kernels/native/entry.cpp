// What the library exports to ctypes.
#include <array>
#include <cstdio>
#include <utility>

#include "kernels.h"
#include "threads.h"

namespace specbm {

void run_kernel(std::string_view name, Call& call) {
  static constexpr std::pair<std::string_view, void (*)(Call&)> kKernels[] = {
      {"sparse_product", sparse_product},
      {"sampled_products", sampled_products},
      {"inner_product", inner_product},
      {"gram", gram},
      {"row_gram", row_gram},
      {"cholesky_qr", cholesky_qr},
      {"spectral_interior_point", spectral_interior_point},
      {"newton_step", newton_step},
      {"damped_least_squares", damped_least_squares},
      {"greedy_colours", greedy_colours},
      {"oblique_sweeps", oblique_sweeps},
      {"stiefel_sweeps", stiefel_sweeps},
      {"least_squares_sweep", least_squares_sweep},
      {"breadth_first_order", breadth_first_order},
      {"lagrangian_steps", lagrangian_steps},
      {"cut_search", cut_search},
      {"lanczos_proof", lanczos_proof},
  };
  [[maybe_unused]] const FlushSubnormals flush;
  for (const auto& [known, kernel] : kKernels) {
    if (known == name) return kernel(call);
  }
  require(false, "there is no such kernel");
}

}  // namespace specbm

#pragma GCC visibility push(default)
extern "C" {

// Of the sources that this library was built from.
std::uint64_t specbm_digest() { return SPECBM_DIGEST; }

// The widest vectors that this CPU and its operating system support, in bytes.
int specbm_widest_vectors() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 16;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") ? 64 : 32;
#else
  return 16;
#endif
}

void specbm_use_threads(int count) { specbm::use_threads(count); }

struct SpecbmArray {
  void* data;
  std::int64_t rows, width, type;
};

// Returns null, or a complaint that lasts until this thread's next call.
const char* specbm_call(const char* name, const SpecbmArray* arrays, int arguments, int results) {
  thread_local std::array<char, 200> complaint;
  try {
    specbm::Call call;
    for (int i = 0; i < arguments + results; ++i) {
      const auto& [data, rows, width, type] = arrays[i];
      auto& buffers = i < arguments ? call.arguments : call.results;
      buffers.push_back({data, rows, width, static_cast<specbm::Type>(type)});
    }
    specbm::run_kernel(name, call);
    return nullptr;
  } catch (const std::bad_alloc&) {
    return "out of memory";
  } catch (const std::exception& error) {
    std::snprintf(complaint.data(), complaint.size(), "%s", error.what());
    return complaint.data();
  }
}
}
#pragma GCC visibility pop
