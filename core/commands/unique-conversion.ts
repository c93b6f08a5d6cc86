// The part of `collMod` that makes an index unique, or no longer so.
import { fail } from "../base/errors.ts";
import { scatter } from "../base/pace.ts";
import { type Doc, isTruthy } from "../base/values.ts";
import type { CollectionHolder } from "../cluster/router/catalog.ts";
import type { Route } from "../cluster/router/route.ts";
import { sendRequest } from "../cluster/router/shard-request.ts";
import { parseIndexSpec } from "../query/indexes/spec.ts";
import type { Call } from "./command.ts";

interface Uniqueness {
  readonly unique?: boolean;
  readonly prepareUnique?: boolean;
  readonly forceNonUnique?: boolean;
}

/** Changes the spec in place, and adds what has changed to the reply's fields. */
export function changeUniqueness(spec: Doc, { unique, prepareUnique, forceNonUnique }: Uniqueness, report: Doc): void {
  if (unique === false) fail("BadValue", "Cannot make index non-unique");
  if (forceNonUnique === false) fail("BadValue", "'forceNonUnique: false' is not supported");
  if ([unique, prepareUnique, forceNonUnique].filter((option) => option !== undefined).length > 1) {
    fail("InvalidOptions", "Only one of 'unique', 'prepareUnique' and 'forceNonUnique' can be changed at a time");
  }
  if (spec.get("name") === "_id_") {
    if (forceNonUnique) fail("InvalidOptions", "The _id index cannot be made non-unique");
  } else if (isTruthy(spec.get("unique"))) {
    if (forceNonUnique && spec.delete("unique")) report.set("forceNonUnique_new", true);
  } else if (unique) {
    if (!spec.delete("prepareUnique")) {
      fail("InvalidOptions", "Cannot make index unique with 'prepareUnique=false'. Run collMod to set it first.");
    }
    spec.set("unique", true);
    report.set("unique_new", true);
  } else if (prepareUnique !== undefined && prepareUnique !== spec.has("prepareUnique")) {
    // This refuses the kinds of index that cannot be unique.
    if (prepareUnique) parseIndexSpec(new Map(spec).set("unique", true));
    if (!spec.delete("prepareUnique")) spec.set("prepareUnique", true);
    report.set("prepareUnique_old", !prepareUnique).set("prepareUnique_new", prepareUnique);
  }
}

/** Every shard is searched for duplicates before any converts. `prepareUnique` keeps new ones out meanwhile. */
export async function convertIndex(
  { operation }: Call,
  route: Route,
  holders: readonly CollectionHolder[],
  spec: Doc,
  isDryRun: boolean,
): Promise<void> {
  const { table } = route;
  if (table?.unique && !spec.has("unique") && table.key.isServedBy(spec)) {
    fail("InvalidOptions", "The index of a unique shard key cannot be made non-unique");
  }
  const having = holders.filter(({ info }) => info.indexes.some((each) => each.get("name") === spec.get("name")));
  const ask = async (rebuild: "dryRun" | "changed"): Promise<unknown> =>
    scatter(having, ({ shard }) => sendRequest("createIndexes", operation, route, shard, { specs: [spec], rebuild }));
  if (isDryRun || having.length > 1) await ask("dryRun");
  if (!isDryRun) await ask("changed");
}
