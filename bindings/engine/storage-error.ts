/** MongoDB's names for what can go wrong below the shard. */
export type StorageCodeName =
  | "DBPathInUse"
  | "DataCorruptionDetected"
  | "ExceededMemoryLimit"
  | "FileNotOpen"
  | "FileStreamFailed"
  | "InternalError"
  | "InvalidPath"
  | "OutOfDiskSpace"
  | "UnsupportedFormat";

/** A failure of the files or the engine. Its message names the cause, the consequence and the remedy. */
export class StorageError extends Error {
  override readonly name = "StorageError";

  constructor(
    readonly codeName: StorageCodeName,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** A file does not hold what was written to it. */
export class Damage extends StorageError {
  constructor(
    readonly path: string,
    readonly finding: string,
  ) {
    super(
      "DataCorruptionDetected",
      `${path} is damaged: ${finding}. Restore a backup, or salvage the rest with \`shardlite repair\`.`,
    );
  }
}

/** A part of a file that the disk refuses to read. */
export class Unreadable extends StorageError {
  readonly finding: string;

  constructor(
    readonly path: string,
    cause: unknown,
  ) {
    super("FileStreamFailed", `Could not read ${path} (${(cause as Error).message}). Check the disk.`, { cause });
    this.finding = `a part cannot be read (${(cause as Error).message})`;
  }
}

export function readFailure(path: string, cause: unknown): StorageError {
  return cause instanceof StorageError ? cause : new Unreadable(path, cause);
}

export function isDamage(error: unknown): error is Damage | Unreadable {
  return error instanceof Damage || error instanceof Unreadable;
}
