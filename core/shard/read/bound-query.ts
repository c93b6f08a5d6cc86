// A request's choice of documents, bound to its values and to one description of its collection.
import type { Value } from "../../base/values.ts";
import type { QueryContext } from "../../query/context.ts";
import { compileFilter, type Filter } from "../../query/filter/filter.ts";
import { bind, NO_PARAMETERS } from "../../query/prepared/parameters.ts";
import type { LogicalQuery, Selection } from "../../query/query.ts";
import type { Context } from "../context.ts";
import type { Collection } from "../data/collection.ts";
import type { Envelope } from "../messages.ts";
import type { PreparedPlan } from "./prepared-plans.ts";

export class BoundQuery {
  /** Undefined if there is none. Its query has nothing to scan. */
  readonly collection: Collection | undefined;
  readonly prepared: PreparedPlan;
  private compiledFilter: Filter | undefined;

  constructor(
    readonly context: Context,
    readonly request: Envelope & Omit<Selection, "query">,
    readonly logical: LogicalQuery,
  ) {
    this.collection = context.dataset.find(request.ns);
    this.prepared = context.member.plans.get(logical, this.collection);
  }

  get ns(): string {
    return this.request.ns;
  }

  get parameters(): readonly Value[] {
    return this.request.parameters ?? NO_PARAMETERS;
  }

  get queryContext(): QueryContext {
    return { collator: this.prepared.collator, variables: this.request.variables, clock: this.context.member.clock };
  }

  /** It is compiled on first use, since a generic plan hands its values straight to the engine. */
  get filter(): Filter {
    this.compiledFilter ??= compileFilter(bind(this.logical.filter, this.parameters), this.queryContext);
    return this.compiledFilter;
  }

  /** Returns the collection as it is now. Only a query that can pause may find it changed. */
  checkAlive(): Collection {
    return this.collection as Collection;
  }
}
