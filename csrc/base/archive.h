/* One description of a saved format that serves to measure, write, check and read it.
 *
 * Every item is an IEEE 754 double, least significant byte first, so a saved state does not depend
 * on how the library lays out its structs.
 */
#ifndef DFBE_ARCHIVE_H
#define DFBE_ARCHIVE_H

#include <stdbool.h>
#include <stddef.h>

/* Checking reads without storing, so that a damaged state changes nothing. */
typedef enum dfbe_archive_mode { MEASURING, WRITING, CHECKING, READING } dfbe_archive_mode;

typedef struct dfbe_archive {
    dfbe_archive_mode mode;
    unsigned char *bytes;
    size_t size, used;
    bool damaged; /* an item was missing or out of range */
    int version;  /* of the format */
} dfbe_archive;

/* Each passes one item, which must lie from `low` to `high`, and returns it. A damaged item is
 * returned as `low`. */
double dfbe_archive_real(dfbe_archive *archive, double *value, double low, double high);
int dfbe_archive_int(dfbe_archive *archive, int *value, int low, int high);
bool dfbe_archive_flag(dfbe_archive *archive, bool *value);

/* Passes `count` items of size up to `most`, held as floats or else as doubles. With `nan`, an
 * item may also be NaN. */
void dfbe_archive_array(dfbe_archive *archive, void *values, bool floats, size_t count, double most,
                        bool nan);

/* Passes a setting, which must be the same when it is read. */
static inline void dfbe_archive_setting(dfbe_archive *archive, double value)
{
    dfbe_archive_real(archive, &value, value, value);
}

#endif
