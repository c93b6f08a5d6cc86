// Which change streams an oplog entry is an event for. A stream's scope is a namespace, a database or `CLUSTER`.
import { decode } from "../../base/decode.ts";
import { firstName } from "../../base/values.ts";
import { changesDocument, readEntry } from "./entry.ts";

export type Scopes = readonly string[];

export const CLUSTER = "";
export const NO_SCOPES: Scopes = [];
const INTERNAL_DATABASES = new Set(["", "admin", "config", "local"]);

/** Returns the scopes of a change to a collection or to its documents. */
export function scopesOfCollection(ns: string): Scopes {
  const db = ns.slice(0, Math.max(ns.indexOf("."), 0));
  if (INTERNAL_DATABASES.has(db)) return NO_SCOPES;
  const isHidden = ns.startsWith(`${db}.system.`) && ns !== `${db}.system.views`;
  return isHidden ? NO_SCOPES : [ns, db, CLUSTER];
}

/** Finds the scopes of entries. It parses only the first of consecutive entries that begin alike. */
export class ScopeReader {
  /** This is the last entry up to its field `o`, which is all that decides the scopes of a change to a document. */
  private head: Buffer | undefined;
  private scopes = NO_SCOPES;

  of(bytes: Buffer): Scopes {
    if (this.head && startsAlike(bytes, this.head)) return this.scopes;
    const entry = readEntry(bytes);
    if (entry.fromMigrate) this.scopes = NO_SCOPES;
    else this.scopes = entry.op === "c" ? scopesOfCommand(entry.ns, entry.o) : scopesOfCollection(entry.ns);
    const headBytes = entry.o.byteOffset - bytes.byteOffset;
    this.head = changesDocument(entry) ? bytes.subarray(0, headBytes) : undefined;
    return this.scopes;
  }
}

/** Compares the starts of two entries, apart from the first four bytes, which are the length. */
function startsAlike(bytes: Buffer, head: Buffer): boolean {
  for (let at = head.length - 1; at >= 4; at--) if (bytes[at] !== head[at]) return false;
  return true;
}

/** A command is logged under `DB.$cmd`, and a rename under the database that it leaves. */
function scopesOfCommand(ns: string, command: Buffer): Scopes {
  const fields = decode(command);
  const name = firstName(fields) as string;
  const subject = fields.get(name) as string;
  if (name === "dropDatabase") return scopesOfCollection(ns);
  if (name !== "renameCollection") return scopesOfCollection(ns.slice(0, ns.indexOf(".") + 1) + subject);
  return [...new Set([subject, fields.get("to") as string].flatMap(scopesOfCollection))];
}
