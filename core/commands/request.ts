// A request as the command layer holds it. A prepared one is a shared template and the values that differ from request
// to request, and its whole text is put together only if something asks for it, such as the log.
import type { Batch } from "../base/batch.ts";
import type { Request } from "../base/request.ts";
import { type Doc, firstName, type Value } from "../base/values.ts";
import { bind, NO_PARAMETERS } from "../query/prepared/parameters.ts";

/** What all commands of one shape share. */
export interface Template {
  readonly db: string;
  readonly name: string;
  /** The command without its generic fields, and with a `Parameter` in place of each constant. */
  readonly text: Doc;
}

const NO_FIELDS: Doc = new Map();

export class CommandRequest<Prepared extends Template = Template> implements Request {
  readonly db: string;
  readonly name: string;
  /** The command's own fields, which may hold parameters. Generic fields may be among them. */
  readonly text: Doc;
  private fields: Doc;

  /** Without `whole`, the request has no generic fields until some are set. */
  constructor(
    { db, name, text }: Template,
    readonly prepared: Prepared | undefined,
    readonly parameters: readonly Value[],
    readonly documents: Batch | undefined,
    private whole: Doc | undefined,
  ) {
    this.db = db;
    this.name = name;
    this.text = text;
    this.fields = whole ?? NO_FIELDS;
  }

  static unprepared({ db, body, documents }: Request): CommandRequest<never> {
    const template = { db, name: firstName(body) ?? "", text: body };
    return new CommandRequest<never>(template, undefined, NO_PARAMETERS, documents, body);
  }

  /** The fields that every command takes, such as `lsid`. The command's own may be among them. */
  get genericFields(): ReadonlyMap<string, Value> {
    return this.fields;
  }

  get body(): Doc {
    this.whole ??= new Map([...bind(this.text, this.parameters), ...this.fields]);
    return this.whole;
  }

  /** Returns the generic fields, for the door to add to before the request runs. */
  editGenericFields(): Doc {
    if (this.fields === NO_FIELDS) this.fields = new Map();
    return this.fields;
  }
}
