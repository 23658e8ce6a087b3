/* Free space, now and at its lowest. Whoever fills a shared disk may have emptied it again by the time we are asked. */
#include "supervisor.h"
#include <sys/statfs.h>

#define FASTEST_FILL_BYTES_PER_MS (2 << 20)
#define SHORTEST_PAUSE_MS 10
#define LONGEST_PAUSE_MS 250

static int watched = -1;
static long lowest;

/* The bytes that an ordinary user could still write. */
static long free_bytes(const struct statfs *disk) {
    return disk->f_files && disk->f_ffree < 16 ? 0 : disk->f_bavail * disk->f_bsize;
}

/* Fields: path. */
void free_space(struct request *request) {
    struct statfs disk;
    if (sys(statfs, text(request), &disk)) return answer(request->id, -1);
    emit_number(DONE, request->id, free_bytes(&disk));
}

/* Fields: a path on the disk. */
void watch_disk(struct request *request) {
    watched = sys(openat, AT_FDCWD, text(request), O_PATH | O_CLOEXEC);
    lowest = INT64_MAX;
    answer(request->id, watched);
}

void lowest_space(struct request *request) {
    sample_disk();
    emit_number(DONE, request->id, lowest);
}

/* Returns how long the loop may sleep, or NULL for as long as it likes. */
struct timespec *sample_disk(void) {
    static struct timespec pause;
    struct statfs disk;
    if (watched < 0 || sys(fstatfs, watched, &disk)) return NULL;
    long left = free_bytes(&disk), milliseconds = left / FASTEST_FILL_BYTES_PER_MS;
    if (left < lowest) lowest = left;
    if (milliseconds < SHORTEST_PAUSE_MS) milliseconds = SHORTEST_PAUSE_MS;
    if (milliseconds > LONGEST_PAUSE_MS) milliseconds = LONGEST_PAUSE_MS;
    pause = (struct timespec){0, milliseconds * 1000000};
    return &pause;
}
