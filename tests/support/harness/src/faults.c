// Makes file operations fail in a process that loads it with LD_PRELOAD. `faults.rs` drives it.
//
// The plan lies in the file that KEYROLL_FAULTS names, which both sides share, so a test can
// change it while the process runs.
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <unistd.h>

// Kinds of operation, as bits. BY_NAME marks those that look up a path.
enum { READ = 1, WRITE = 2, SYNC = 4, REMOVE = 8, LOOK = 16, BY_NAME = 32 };
// Failures that are more than an error number.
enum { SHORT = 1001, TORN = 1002, LOST_REPLY = 1003 };
// What some file systems always do.
enum { NO_FALLOCATE = 1, NFS_LOCKS = 2, HOLLOW_FALLOCATE = 4 };

static struct plan {
    _Atomic uint64_t kinds; // 0 while no plan is in force
    _Atomic uint64_t seen;
    _Atomic uint64_t failed;
    uint64_t first, last; // the operations that fail, counted from 1
    uint64_t failure;
    uint64_t quirks;
    char under[PATH_MAX];
    char first_failed[PATH_MAX];
} *plan;

__attribute__((constructor)) static void map_plan(void) {
    const char *path = getenv("KEYROLL_FAULTS");
    int fd = path ? syscall(SYS_openat, AT_FDCWD, path, O_RDWR | O_CLOEXEC) : -1;
    void *map = mmap(NULL, sizeof *plan, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (map == MAP_FAILED) abort();
    close(fd);
    plan = map;
}

// Counts an operation on `path` in the folder `fd`, or with no path on `fd` itself. Returns how it
// is to fail, or 0.
static int failure(const char *call, int kind, int fd, const char *path) {
    if (!plan || !(plan->kinds & kind & ~BY_NAME)) return 0;
    char link[32], full[2 * PATH_MAX] = "";
    if (!path || path[0] != '/') {
        if (fd == AT_FDCWD) strcpy(link, "/proc/self/cwd");
        else sprintf(link, "/proc/self/fd/%d", fd);
        if (readlink(link, full, PATH_MAX - 2) < 0) return 0;
        if (path && path[0]) strcat(full, "/");
    }
    if (path) strncat(full, path, PATH_MAX - 1);
    if (strncmp(full, plan->under, strlen(plan->under))) return 0;
    uint64_t nth = ++plan->seen;
    if (nth < plan->first || nth > plan->last) return 0;

    // Each failure befalls only the calls that can have it. The others get EIO at the first.
    int how = plan->failure;
    int fits = how == ENOSPC || how == EDQUOT || how == EROFS ? kind & (WRITE | SYNC)
               : how == ENOENT || how == EACCES               ? kind & BY_NAME
               : how == LOST_REPLY                            ? kind & (WRITE | SYNC | REMOVE)
                                                              : 1;
    if (!fits && nth > plan->first) return 0;
    if (!plan->failed++) snprintf(plan->first_failed, PATH_MAX, "%s %.4000s", call, full);
    return fits ? how : EIO;
}

#define REAL(name)                                        \
    static __typeof__(name) *_Atomic found;               \
    if (!found) found = dlsym(RTLD_NEXT, #name);          \
    __typeof__(name) *real = found

static int fail(int how) {
    errno = how > 1000 ? EIO : how;
    return -1;
}

// A call that either happens or does not.
#define PLAIN(name, kind, fd, path, parameters, arguments) \
    int name parameters {                                  \
        REAL(name);                                        \
        int how = failure(#name, kind, fd, path);          \
        if (!how || how == SHORT) return real arguments;   \
        if (how == LOST_REPLY) real arguments;             \
        return fail(how);                                  \
    }

// A call that moves `len` bytes, or only some of them.
#define TRANSFER(name, kind, parameters, arguments)        \
    ssize_t name parameters {                              \
        REAL(name);                                        \
        int how = failure(#name, kind, fd, NULL);          \
        if (how == SHORT || how == TORN) len -= len / 2;   \
        if (!how || how == SHORT) return real arguments;   \
        if (how > 1000 && real arguments < 0) return -1;   \
        return fail(how);                                  \
    }

#define OPEN(name, folder, parameters, arguments)                               \
    int name parameters {                                                       \
        REAL(name);                                                             \
        va_list rest;                                                           \
        va_start(rest, flags);                                                  \
        int mode = va_arg(rest, int);                                           \
        va_end(rest);                                                           \
        int kind = BY_NAME | (flags & O_CREAT ? WRITE : LOOK);                  \
        int how = failure(#name, kind, folder, path);                           \
        if (!how || how == SHORT) return real arguments;                        \
        if (how == LOST_REPLY) close(real arguments);                           \
        return fail(how);                                                       \
    }

#define FALLOCATE(name)                                                         \
    int name(int fd, int mode, off_t start, off_t len) {                        \
        REAL(name);                                                             \
        if (plan->quirks & NO_FALLOCATE) return fail(EOPNOTSUPP);               \
        if (plan->quirks & HOLLOW_FALLOCATE && mode == FALLOC_FL_KEEP_SIZE) return 0; \
        int how = failure(#name, WRITE, fd, NULL);                              \
        return how && how != SHORT ? fail(how) : real(fd, mode, start, len);    \
    }

typedef const char *Path;

OPEN(open, AT_FDCWD, (Path path, int flags, ...), (path, flags, mode))
OPEN(open64, AT_FDCWD, (Path path, int flags, ...), (path, flags, mode))
OPEN(openat, fd, (int fd, Path path, int flags, ...), (fd, path, flags, mode))
OPEN(openat64, fd, (int fd, Path path, int flags, ...), (fd, path, flags, mode))
TRANSFER(read, READ, (int fd, void *to, size_t len), (fd, to, len))
TRANSFER(pread, READ, (int fd, void *to, size_t len, off_t at), (fd, to, len, at))
TRANSFER(pread64, READ, (int fd, void *to, size_t len, off64_t at), (fd, to, len, at))
TRANSFER(copy_file_range, READ,
         (int fd, off64_t *at, int to, off64_t *to_at, size_t len, unsigned flags),
         (fd, at, to, to_at, len, flags))
TRANSFER(write, WRITE, (int fd, const void *from, size_t len), (fd, from, len))
TRANSFER(pwrite, WRITE, (int fd, const void *from, size_t len, off_t at), (fd, from, len, at))
TRANSFER(pwrite64, WRITE, (int fd, const void *from, size_t len, off64_t at), (fd, from, len, at))
FALLOCATE(fallocate)
FALLOCATE(fallocate64)
PLAIN(ftruncate, WRITE, fd, NULL, (int fd, off_t len), (fd, len))
PLAIN(ftruncate64, WRITE, fd, NULL, (int fd, off64_t len), (fd, len))
PLAIN(fsync, SYNC, fd, NULL, (int fd), (fd))
PLAIN(fdatasync, SYNC, fd, NULL, (int fd), (fd))
PLAIN(sync_file_range, SYNC, fd, NULL, (int fd, off64_t at, off64_t len, unsigned flags),
      (fd, at, len, flags))
PLAIN(mkdir, WRITE | BY_NAME, AT_FDCWD, path, (Path path, mode_t mode), (path, mode))
PLAIN(rename, WRITE | BY_NAME, AT_FDCWD, path, (Path path, Path to), (path, to))
PLAIN(renameat2, WRITE | BY_NAME, fd, path, (int fd, Path path, int to_fd, Path to, unsigned flags),
      (fd, path, to_fd, to, flags))
PLAIN(unlink, REMOVE | BY_NAME, AT_FDCWD, path, (Path path), (path))
PLAIN(unlinkat, REMOVE | BY_NAME, fd, path, (int fd, Path path, int flags), (fd, path, flags))
PLAIN(rmdir, REMOVE | BY_NAME, AT_FDCWD, path, (Path path), (path))
PLAIN(statx, LOOK | (path && path[0] ? BY_NAME : 0), fd, path,
      (int fd, Path path, int flags, unsigned mask, struct statx *to), (fd, path, flags, mask, to))
PLAIN(statvfs, LOOK | BY_NAME, AT_FDCWD, path, (Path path, struct statvfs *to), (path, to))
PLAIN(statvfs64, LOOK | BY_NAME, AT_FDCWD, path, (Path path, struct statvfs64 *to), (path, to))

DIR *opendir(Path path) {
    REAL(opendir);
    int how = failure("opendir", LOOK | BY_NAME, AT_FDCWD, path);
    return how && how != SHORT && fail(how) ? NULL : real(path);
}

// For a small folder, only the first call and the last reach the disk.
struct dirent64 *readdir64(DIR *folder) {
    REAL(readdir64);
    int is_first = telldir(folder) == 0;
    struct dirent64 *entry = real(folder);
    if (entry && !is_first) return entry;
    int before = errno, how = failure("readdir64", LOOK, dirfd(folder), NULL);
    errno = before;
    return how && how != SHORT && fail(how) ? NULL : entry;
}

// Linux's NFS client locks a file on the server, for which an exclusive lock needs a descriptor
// that is open for writing. It locks a folder on the client alone.
int flock(int fd, int operation) {
    REAL(flock);
    struct stat file;
    int is_read_only = (fcntl(fd, F_GETFL) & O_ACCMODE) == O_RDONLY;
    if (plan->quirks & NFS_LOCKS && operation & LOCK_EX && is_read_only && !fstat(fd, &file) &&
        S_ISREG(file.st_mode))
        return fail(EBADF);
    return real(fd, operation);
}
