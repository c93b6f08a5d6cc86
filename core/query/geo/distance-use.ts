import { fail } from "../../base/errors.ts";
import type { Value } from "../../base/values.ts";
import { mentions, readsMetadata } from "../text/score-use.ts";
import { NEAR_OPERATORS } from "./near.ts";

/** `reader` is a projection, a sort or a pipeline, and `selector` is the filter or the pipeline that feeds it. */
export function checkDistanceUse(reader: Value | undefined, selector: Value): void {
  for (const meta of ["geoNearDistance", "geoNearPoint"]) {
    if (readsMetadata(reader, meta) && !mentions(selector, (word) => NEAR_OPERATORS.includes(word))) {
      fail(40218, `query requires ${meta} metadata, but it has no $near or $geoNear`);
    }
  }
}
