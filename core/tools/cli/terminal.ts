// What the transfer commands show while they run. It goes to standard error, as an export may be on standard output.
import { elapsedMs } from "../../base/clock.ts";
import { counted } from "../../base/display/figures.ts";
import { messageOf } from "../../base/errors.ts";
import { printable } from "../../base/format.ts";
import type { Reporter } from "../../base/log.ts";

const EXIT_INCOMPLETE = 2;
const REDRAW_MS = 100;
const BAR_WIDTH = 24;
const SHOWN_PROBLEMS = 100;
const CLEAR_LINE = "\r\x1b[K";

class TerminalReporter implements Reporter {
  problems = 0;
  private drawnAtMs: number | undefined;

  progress(label: string, fraction: number, documents: number): void {
    const { isTTY, columns } = process.stderr;
    if (!isTTY || (this.drawnAtMs !== undefined && elapsedMs() - this.drawnAtMs < REDRAW_MS)) return;
    this.drawnAtMs = elapsedMs();
    const done = Math.min(fraction || 0, 1);
    const bar = "█".repeat(Math.round(done * BAR_WIDTH)).padEnd(BAR_WIDTH, "░");
    const line = `${bar} ${String(Math.floor(done * 100)).padStart(3)}%  ${counted(documents, "document")}  ${label}`;
    process.stderr.write(CLEAR_LINE + printable(line).slice(0, (columns || 80) - 1));
  }

  note(message: string): void {
    this.clear();
    console.error(printable(message));
  }

  /** A terminal shows only the first ones, while a file gets them all. */
  problem(message: string): void {
    if (++this.problems <= SHOWN_PROBLEMS || !process.stderr.isTTY) this.note(message);
    else if (this.problems === SHOWN_PROBLEMS + 1) this.note("There are more. Add 2> problems.txt to list them all.");
  }

  clear(): void {
    if (this.drawnAtMs !== undefined) process.stderr.write(CLEAR_LINE);
    this.drawnAtMs = undefined;
  }
}

/** Runs a job, prints the summary that it gives, and sets the exit code. */
export async function runReporting(job: (reporter: Reporter) => Promise<string[]>, print = console.log): Promise<void> {
  const reporter = new TerminalReporter();
  const summary = await job(reporter)
    .catch((cause) => Promise.reject(new Error(printable(messageOf(cause)), { cause })))
    .finally(() => reporter.clear());
  for (const line of summary) print(printable(line));
  if (reporter.problems > 0) process.exitCode = EXIT_INCOMPLETE;
}

export function examples(lines: readonly string[], incomplete?: string): string {
  const shown = lines.map((line) => `  shardlite ${line}`).join("\n");
  const partly = incomplete === undefined ? "" : `, ${EXIT_INCOMPLETE} finished but ${incomplete}`;
  return `\nExamples:\n${shown}\n\nExit codes: 0 done, 1 failed${partly}.`;
}
