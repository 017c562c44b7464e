//! The budget of an environment that is given none.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

/// Nine tenths of the memory of the machine or the cgroup, as in ClickHouse. Only Linux tells, so elsewhere there
/// is no limit.
pub(super) fn default_limit() -> usize {
    static LIMIT: LazyLock<usize> = LazyLock::new(|| {
        let read = |path: &Path| read_to_string(path).unwrap_or_default();
        let of_cgroups = limit_files(&read(Path::new("/proc/self/cgroup")))
            .into_iter()
            .filter_map(|file| read(&file).trim().parse().ok());
        let least = of_cgroups.chain(total_memory(&read(Path::new("/proc/meminfo")))).min();
        least.map_or(usize::MAX, |bytes| bytes / 10 * 9)
    });
    *LIMIT
}

fn total_memory(meminfo: &str) -> Option<usize> {
    let total = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    total.trim().strip_suffix("kB")?.trim().parse::<usize>().ok()?.checked_mul(1024)
}

/// The files that may hold a limit, for the process's `cgroups` and all above them. A container sees its own as the root.
fn limit_files(cgroups: &str) -> Vec<PathBuf> {
    let mut files = vec![];
    for line in cgroups.lines() {
        let (root, name, path) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", path] => ("/sys/fs/cgroup", "memory.max", path),
            [_, controllers, path] if controllers.split(',').any(|controller| controller == "memory") => {
                ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", path)
            }
            _ => continue,
        };
        let groups = Path::new(path.trim_start_matches('/')).ancestors();
        files.extend(groups.map(|group| Path::new(root).join(group).join(name)));
    }
    files
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_are_found_in_both_versions_of_cgroups() {
        assert_eq!(total_memory("MemFree: 1 kB\nMemTotal:     2048 kB\n"), Some(2 << 20));
        let expected = [
            "/sys/fs/cgroup/memory/memory.limit_in_bytes",
            "/sys/fs/cgroup/a/b/memory.max",
            "/sys/fs/cgroup/a/memory.max",
            "/sys/fs/cgroup/memory.max",
        ];
        assert_eq!(limit_files("5:cpu:/x\n4:memory:/\n0::/a/b\n"), expected.map(PathBuf::from));
    }
}
