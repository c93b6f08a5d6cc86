// The names of a dump's files without their endings, as mongorestore reads them: percent-encoded, and cut to fit.
import { createHash } from "node:crypto";
import type { Doc } from "../../base/values.ts";

/** With ".metadata.json.gz", this fills the 255 bytes of a file's name. */
const MAX_STEM_LENGTH = 238;
/** An encoded "$", which no collection's name holds. It stands between a cut name and a hash of the whole. */
const CUT_MARK = "%24";
/** Windows keeps these names for devices. */
const DEVICE_NAME = /^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i;

const percent = (character: string): string => `%${character.charCodeAt(0).toString(16).toUpperCase()}`;

/** A name `hasTwin` if another differs only in case. Its capitals are then encoded, as a disk may ignore case. */
export function stemOfName(name: string, hasTwin: boolean): string {
  const encoded = encodeURIComponent(name).replace(/%..|[*A-Z]/g, (part) =>
    part === "*" || (hasTwin && part.length === 1) ? percent(part) : part,
  );
  const stem = DEVICE_NAME.test(encoded) ? percent(encoded[0]) + encoded.slice(1) : encoded;
  if (stem.length <= MAX_STEM_LENGTH) return stem;
  const ending = CUT_MARK + createHash("sha1").update(name).digest("base64url");
  return stem.slice(0, MAX_STEM_LENGTH - ending.length) + ending;
}

/** The file's name decides, so a renamed file is restored under its new name. Only a cut one needs the metadata. */
export function nameOfStem(stem: string, metadata: Doc | undefined): string {
  const wholeName = metadata?.get("collectionName");
  if (stem.length === MAX_STEM_LENGTH && stem.includes(CUT_MARK) && typeof wholeName === "string") return wholeName;
  try {
    return decodeURIComponent(stem.replaceAll("+", " "));
  } catch {
    return stem;
  }
}
