//! Every benchmark, in one binary, since linking is most of the build.

mod buffer;
mod memory;
mod merge_tree;

use criterion::Criterion;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for benchmarks in [merge_tree::benchmarks, memory::benchmarks, buffer::benchmarks] {
        benchmarks(&mut criterion);
    }
    criterion.final_summary();
}
