import { fail, unsupported } from "../../../base/errors.ts";
import { isDoc, isNullish, typeName, type Value } from "../../../base/values.ts";
import { NO_ROWS, type RowSource, type Rows } from "../../rows/rows.ts";
import type { PipelineEnvironment } from "../environment.ts";
import { type CollectionName, namespaceOf, parseCollectionName } from "../namespaces.ts";
import { batchesOf } from "../source.ts";
import type { StageBody } from "../stage.ts";

/** A final stage, which writes its input somewhere and gives nothing. */
export function writingStage(write: (input: RowSource, environment: PipelineEnvironment) => Promise<void>): StageBody {
  return {
    run(input, environment) {
      const output = {
        isDone: false,
        async next(): Promise<Rows> {
          await write(input, environment);
          output.isDone = true;
          return NO_ROWS;
        },
        close: () => input.close(),
      };
      return output;
    },
    position: "last",
    reachesOut: true,
  };
}

/** The namespace to write, unless it is one of the server's own. */
export function writableNamespace(target: CollectionName, stage: string, environment: PipelineEnvironment): string {
  const ns = namespaceOf(target, environment.db);
  const db = target.db ?? environment.db;
  if (target.collection.startsWith("system.")) fail(17385, `Cannot ${stage} to the special collection ${ns}`);
  if (["admin", "config", "local"].includes(db) && (stage === "$out" || db !== environment.db)) {
    fail(31321, `Cannot ${stage} to the internal database ${db}`);
  }
  return ns;
}

export function parseOut(operand: Value): StageBody {
  if (isDoc(operand)) {
    if (operand.has("timeseries")) unsupported("$out to a time series collection");
    if (isNullish(operand.get("db")) || isNullish(operand.get("coll")))
      fail(40414, "$out requires both 'db' and 'coll'");
  } else if (typeof operand !== "string") {
    fail(16990, `$out takes a string or an object, but found ${typeName(operand)}`);
  }
  const target = parseCollectionName(operand, "$out");
  return writingStage(async (input, environment) => {
    const replacement = await environment.openReplacement(writableNamespace(target, "$out", environment));
    try {
      for await (const batch of batchesOf(input)) await replacement.insert(batch);
      await replacement.commit();
    } catch (error) {
      await replacement.abort();
      throw error;
    }
  });
}
