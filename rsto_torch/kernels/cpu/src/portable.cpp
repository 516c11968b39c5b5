// The kernels on vectors that every CPU has, or that the compiler emulates.
#define RSTO_TARGET portable
#define RSTO_BYTES 16 // NOLINT(modernize-macro-to-enum)
#include "kernels.h"
