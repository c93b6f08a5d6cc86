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
