// What the engine asks of its host. Each answers with whether it succeeded, and never throws.

export declare function readPage(storeId: u32, pageNumber: u32, into: usize): bool;
export declare function writePage(storeId: u32, pageNumber: u32, from: usize): bool;
/** Returns the `Verdict` of one of the running scan's host tests on a BSON value. */
export declare function judgeValue(test: u32, type: u32, value: usize): i32;
/** Has one of the running scan's computations replace the items at that address by its result. Returns a `Verdict`. */
export declare function computeValue(computation: u32, items: usize): i32;
/** Says that a page that was read is not the one that was written. A trap follows. */
export declare function reportDamage(storeId: u32, pageNumber: u32): void;
/** Says that the cache has grown into the memory below this address, and may go on. */
export declare function reportGrowth(end: usize): void;
