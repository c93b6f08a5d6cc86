import { readFileSync } from "node:fs";
import { fail } from "../../base/errors.ts";

/** The text of the file that an option names. */
export function readOptionFile(option: string, path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch (cause) {
    return fail("BadValue", `Cannot read the ${option}: ${(cause as Error).message}`, { cause });
  }
}
