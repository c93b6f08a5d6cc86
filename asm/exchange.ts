// The buffers through which the host and the engine pass bytes. Each call may overwrite them.
import { Bytes } from "./base/bytes";
import { Program } from "./base/program";

export const input = new Bytes();
export const output = new Bytes();

/** Makes room for the host's next input, and answers with its address. */
export function reserveInput(length: usize): usize {
  input.clear();
  return input.extend(length);
}

export function inputProgram(): Program {
  return Program.copyOf(input.start, input.length);
}

export function outputStart(): usize {
  return output.start;
}

export function outputLength(): usize {
  return output.length;
}
