//! The option that bounds the process's memory.

use clap::Args;
use datafusion_mergetree::Environment;

#[derive(Debug, Args)]
pub struct MemoryArguments {
    /// The memory for caches, statements and merges together, such as 1073741824, 500M or 4Gi. Without it, nine
    /// tenths of what the machine or the cgroup has.
    #[arg(long, alias = "max_server_memory_usage", value_name = "BYTES", value_parser = bytes)]
    max_server_memory_usage: Option<u64>,
}

impl MemoryArguments {
    pub fn environment(&self) -> Environment {
        self.max_server_memory_usage.into_iter().fold(Environment::default(), Environment::with_memory_limit)
    }
}

/// With ClickHouse's suffixes, where `K` is 1000 and `Ki` is 1024.
fn bytes(text: &str) -> Result<u64, &'static str> {
    let (number, suffix) =
        text.split_at(text.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(text.len()));
    let suffix = suffix.strip_suffix('B').unwrap_or(suffix);
    let (letter, base) = suffix.strip_suffix('i').map_or((suffix, 1000_u64), |letter| (letter, 1024));
    let power = ["", "K", "M", "G", "T"].iter().position(|known| known.eq_ignore_ascii_case(letter));
    let unit = power.filter(|_| suffix != "i").map(|power| base.pow(power as u32));
    unit.and_then(|unit| number.parse::<u64>().ok()?.checked_mul(unit))
        .ok_or("write a number of bytes, such as 1073741824, 500M or 4Gi")
}
