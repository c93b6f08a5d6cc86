// Reads the values of mongod's options that are more than plain text.
import { readFileSync } from "node:fs";
import { fail } from "../../base/errors.ts";

/** Reads mongod's `--setParameter NAME=VALUE`. A value that is not JSON is a string. */
export function parseParameter(assignment: string): [name: string, value: unknown] {
  const equals = assignment.indexOf("=");
  if (equals < 1) fail("BadValue", `--setParameter takes NAME=VALUE, not '${assignment}'`);
  const [name, text] = [assignment.slice(0, equals), assignment.slice(equals + 1)];
  try {
    return [name, JSON.parse(text)];
  } catch {
    return [name, text];
  }
}

/** Returns the text of the file that an option names. */
export function readOptionFile(option: string, path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch (cause) {
    return fail("BadValue", `Cannot read the ${option}: ${(cause as Error).message}`, { cause });
  }
}
