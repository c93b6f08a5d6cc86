// The driver's Admin, whose methods run commands on the `admin` database.
import type { Document } from "bson";
import type { OperationOptions } from "./call-options.ts";
import { MongoRuntimeError } from "./errors.ts";

export interface ListDatabasesOptions extends OperationOptions {
  filter?: Document;
  nameOnly?: boolean;
  authorizedDatabases?: boolean;
}

export interface ListDatabasesResult extends Document {
  databases: ({ name: string; sizeOnDisk?: number; empty?: boolean } & Document)[];
  totalSize?: number;
  ok: 0 | 1;
}

/** `Admin` needs only these methods of a database. */
interface CommandTarget {
  command(body: Document, options?: OperationOptions): Promise<Document>;
  removeUser(name: string, options?: OperationOptions): Promise<boolean>;
}

export class Admin {
  /** @internal */
  constructor(
    private readonly db: CommandTarget,
    private readonly admin: CommandTarget,
  ) {}

  command(body: Document, options?: OperationOptions): Promise<Document> {
    return this.admin.command(body, options);
  }

  ping(options?: OperationOptions): Promise<Document> {
    return this.command({ ping: 1 }, options);
  }

  buildInfo(options?: OperationOptions): Promise<Document> {
    return this.command({ buildInfo: 1 }, options);
  }

  serverInfo(options?: OperationOptions): Promise<Document> {
    return this.buildInfo(options);
  }

  serverStatus(options?: OperationOptions): Promise<Document> {
    return this.command({ serverStatus: 1 }, options);
  }

  replSetGetStatus(options?: OperationOptions): Promise<Document> {
    return this.command({ replSetGetStatus: 1 }, options);
  }

  listDatabases(options?: ListDatabasesOptions): Promise<ListDatabasesResult> {
    const { filter, nameOnly, authorizedDatabases } = options ?? {};
    const body = { listDatabases: 1, filter, nameOnly, authorizedDatabases };
    return this.command(body, { ...options, ignoreUndefined: true }) as Promise<ListDatabasesResult>;
  }

  removeUser(name: string, options?: OperationOptions): Promise<boolean> {
    return this.admin.removeUser(name, options);
  }

  async validateCollection(name: string, options?: OperationOptions & { full?: boolean }): Promise<Document> {
    const report = await this.db.command({ validate: name, ...(options?.full && { full: true }) }, options);
    if (report.valid === false) throw new MongoRuntimeError(`Invalid collection ${name}: ${report.errors?.join("; ")}`);
    return report;
  }
}
