/* Every routine, for one width W. */

#include "lanes.h"

#include "frame.h"

#include "barrier.h"
#include "factor.h"
#include "solve.h"

#undef ABS
#undef ENTRY
#undef LANE
#undef N
#undef ONE
#undef SPLAT
#undef T
#undef W
#undef WHERE
#undef ZERO
