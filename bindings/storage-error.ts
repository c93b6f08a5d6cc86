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
