// Preloaded into `mergetree`, it reports on standard error what each sync has made durable.
#define _GNU_SOURCE
#include <dirent.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

static int report(int fd) {
    static __thread char line[1 << 16];
    char link[64], path[4096] = {0};
    struct stat status;
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (fstat(fd, &status) || readlink(link, path, sizeof path - 1) < 0) return -1;
    DIR *folder = S_ISDIR(status.st_mode) ? opendir(link) : NULL;
    int length = sprintf(line, "%s\t%s\t%ld", folder ? "folder" : "file", path, (long)status.st_size);
    for (struct dirent *entry; folder && (entry = readdir(folder));) length += sprintf(line + length, "\t%s", entry->d_name);
    if (folder) closedir(folder);
    line[length++] = '\n';
    return write(2, line, length) == length ? 0 : -1;
}

int fsync(int fd) { return report(fd); }
int fdatasync(int fd) { return report(fd); }
