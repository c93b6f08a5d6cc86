// What a stream watches: a collection, a database or the cluster.
import { collectionOf, databaseOf, isInternalDatabase, isWithin } from "../../config/namespace.ts";

export class WatchScope {
  readonly isCollection: boolean;

  /** `name` is a namespace, a database, or undefined for the cluster. */
  constructor(readonly name: string | undefined) {
    this.isCollection = name?.includes(".") === true;
  }

  hasCollection(ns: string): boolean {
    if (this.isCollection) return ns === this.name;
    return this.touches(databaseOf(ns)) && !collectionOf(ns).startsWith("system.");
  }

  /** Whether any of it is in the database. */
  touches(db: string): boolean {
    return this.name === undefined ? db !== "" && !isInternalDatabase(db) : isWithin(this.name, db);
  }
}
