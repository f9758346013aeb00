/* Every routine, for one width W. */

#include "lanes.h"

#include "frame.h"

#include "pivots.h"

#include "tiles.h"

#include "barrier.h"
#include "factor.h"
#include "solve.h"

#undef ABS
#undef AVX512
#undef ENTRY
#undef LANE
#undef N
#undef ONE
#undef SPLAT
#undef T
#undef W
#undef WHERE
#undef X86
#undef ZERO
