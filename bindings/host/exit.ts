// Syncs the journals of the directories that are still open when their thread ends.
//
// A sync is of a file and not of a descriptor, so this also covers the stores on worker threads, which Node stops
// without telling them.
import { join } from "node:path";
import { JOURNAL_SUFFIXES } from "../engine/store-files.ts";
import type { Disk } from "./disk.ts";

const owned = new Set<{ readonly disk: Disk; readonly path: string }>();

/** This is set once the journals have had their last sync. The application's own exit listeners may still write. */
export let isExiting = false;

function syncJournals(disk: Disk, path: string): void {
  for (const name of disk.list(path) ?? []) {
    if (!JOURNAL_SUFFIXES.some((suffix) => name.endsWith(suffix))) continue;
    const file = disk.open(join(path, name), "write");
    file.syncNow();
    file.close();
  }
}

function onExit(): void {
  isExiting = true;
  for (const { disk, path } of owned) {
    try {
      syncJournals(disk, path);
    } catch {
      // No one is left to tell, and the exit code is the application's.
    }
  }
}

/** Returns the function that calls the sync off. */
export function syncAtExit(disk: Disk, path: string): () => void {
  const entry = { disk, path };
  if (owned.size === 0) process.on("exit", onExit);
  owned.add(entry);
  return () => {
    if (owned.delete(entry) && owned.size === 0) process.off("exit", onExit);
  };
}
