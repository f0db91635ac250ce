/* bound.h: a size that the fuzz targets shrink, so that a small input reaches the end of a table, a buffer
 * or a turn. */
#ifndef WEIR_BOUND_H
#define WEIR_BOUND_H

#ifdef FUZZING_BUILD_MODE_UNSAFE_FOR_PRODUCTION
#define BOUND(size, when_fuzzed) (when_fuzzed)
#else
#define BOUND(size, when_fuzzed) (size)
#endif

#endif
