import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { decodeBatch } from "../../core/base/batch.ts";
import { toJson } from "../../core/base/json/lossless.ts";
import type { Reporter } from "../../core/base/log.ts";
import { type Client, type OpenOptions, open } from "../../core/doors/index.ts";
import { openDocumentFile } from "../../core/tools/readers/file.ts";
import type { ReaderOptions } from "../../core/tools/readers/reader.ts";
import { scratchDirectory } from "../bindings/host/scratch.ts";

/** A document with every type that the official driver can write, as it is exported. */
export const COMMON_TYPES =
  '{"_id":{"$oid":"0123456789abcdef01234567"},"2":1,"1":1.0,"__proto__":{"a":[[],{}]},"zero":-0.0,"big":1e+21,' +
  '"long":{"$numberLong":"5"},"decimal":{"$numberDecimal":"1.50"},"nan":{"$numberDouble":"NaN"},"none":null,' +
  '"at":{"$date":"2024-02-29T01:02:03.004Z"},"old":{"$date":{"$numberLong":"-1"}},"text":"é😀\\n\\u0000\\"",' +
  '"bytes":{"$binary":{"base64":"AQI=","subType":"80"}},"time":{"$timestamp":{"t":4294967295,"i":1}},' +
  '"re":{"$regularExpression":{"pattern":"a/b","options":"im"}},"low":{"$minKey":1},"high":{"$maxKey":1},' +
  '"code":{"$code":"f()","$scope":{"n":1.0}},"symbol":{"$symbol":"s"},"ref":{"$ref":"c","$id":1}}';

export function fileOf(content: string | Buffer, name = "input"): string {
  const path = join(scratchDirectory(), name);
  writeFileSync(path, content);
  return path;
}

interface Read {
  format: string;
  /** As Extended JSON, which shows types and order. */
  documents: string[];
  bad: string[];
  notes: string;
}

export async function read(content: string | Buffer, options?: ReaderOptions): Promise<Read> {
  const file = await openDocumentFile(fileOf(content), options);
  const result: Read = { format: file.format, documents: [], bad: [], notes: "" };
  for await (const { documents, bad } of file.rows()) {
    for (const document of decodeBatch(documents)) result.documents.push(toJson(document, false));
    result.bad.push(...bad.map(({ line, message }) => `${line}: ${message}`));
  }
  await file.close();
  return { ...result, notes: file.notes.join("\n") };
}

export function withOption(uri: string, option: string): string {
  return `${uri}${uri.includes("?") ? "&" : "?"}${option}`;
}

/** A cluster in memory with an address. It is closed when the test ends. */
export async function served(options: OpenOptions = {}): Promise<{ client: Client; uri: string }> {
  const client = await open(options);
  onTestFinished(() => client.close());
  return { client, uri: (await client.listen({ port: 0 })).uri };
}

/** The names in the database "d", without the server's own. */
export async function namesIn(client: Client): Promise<string[]> {
  const listed = await client.db("d").listCollections().toArray();
  return listed
    .map(({ name }) => name)
    .filter((name) => name !== "system.views")
    .sort();
}

export function recorder(progress: Reporter["progress"] = () => {}): Reporter & { problems: string[] } {
  const problems: string[] = [];
  return { problems, progress, note: () => {}, problem: (message) => void problems.push(message) };
}
