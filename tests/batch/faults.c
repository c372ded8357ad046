/* A failing disk, for LD_PRELOAD. It harms only case files: paths with "/cases/" that end in ".h5".
   FAIL_READS=N    the first N reads fail with EIO, after FAIL_AFTER good ones
   FAIL_WRITES=N   the first N attempts to put a file in place fail with the errno FAIL_ERRNO */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static int setting(const char *name) { return getenv(name) ? atoi(getenv(name)) : 0; }

static int is_case(const char *path) {
    return strstr(path, "/cases/") && !strcmp(path + strlen(path) - 3, ".h5");
}

static int read_fails(int fd) {
    static int count;
    char link[64], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, path, sizeof path - 1) > 0 && is_case(path)) {
        int place = count++ - setting("FAIL_AFTER");
        if (place >= 0 && place < setting("FAIL_READS")) return 1;
    }
    return 0;
}

ssize_t read(int fd, void *buffer, size_t size) {
    if (read_fails(fd)) return errno = EIO, -1;
    ssize_t (*real)(int, void *, size_t) = dlsym(RTLD_NEXT, "read");
    return real(fd, buffer, size);
}

static ssize_t failing_read(int fd, void *buffer, size_t size, off64_t offset) {
    if (read_fails(fd)) return errno = EIO, -1;
    ssize_t (*real)(int, void *, size_t, off64_t) = dlsym(RTLD_NEXT, "pread64");
    return real(fd, buffer, size, offset);
}

ssize_t pread(int fd, void *buffer, size_t size, off_t at) { return failing_read(fd, buffer, size, at); }
ssize_t pread64(int fd, void *buffer, size_t size, off64_t at) { return failing_read(fd, buffer, size, at); }

int rename(const char *from, const char *to) {
    static int count;
    if (is_case(to) && count++ < setting("FAIL_WRITES")) return errno = setting("FAIL_ERRNO"), -1;
    int (*real)(const char *, const char *) = dlsym(RTLD_NEXT, "rename");
    return real(from, to);
}
