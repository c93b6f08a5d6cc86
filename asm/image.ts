// What the host needs to read a frozen store page by page; see bindings/inspect/image.ts.
import { isDirty, seal } from "./pages/cache";
import { View } from "./pages/view";

/** The address of the page, with its checksum, if the cache has it. With `onlyDirty`, only if the file does not. */
export function cachedPage(view: View, number: u32, onlyDirty: bool): usize {
  const page = view.store.cached(number);
  if (page == 0 || (onlyDirty && !isDirty(page))) return 0;
  if (isDirty(page)) seal(page);
  return page;
}
