// The `explain` command, which checks the command inside it as if it were run.
import { fail } from "../base/errors.ts";
import { andThen } from "../base/pace.ts";
import { doc, firstName } from "../base/values.ts";
import { MONGODB_VERSION } from "../cluster/config/topology.ts";
import { object, oneOf, required } from "./arguments.ts";
import { type Commands, command } from "./command.ts";
import { checkCall } from "./dispatch.ts";
import { CommandRequest } from "./request.ts";

export const explainCommands: Commands = {
  explain: command({
    arguments: { explain: required(object), verbosity: oneOf("queryPlanner", "executionStats", "allPlansExecution") },
    // The explained command has a privilege of its own, which `checkCall` is given too.
    privilege: { action: "login", resource: "database" },
    run({ service, operation, db, scripts }, { explain: body, verbosity = "allPlansExecution" }) {
      const { command: inner, call, args } = checkCall(service, operation, CommandRequest.unprepared({ db, body }));
      call.scripts = scripts;
      if (!inner.explain) fail("IllegalOperation", `Cannot explain cmd: ${firstName(body)}`);
      // A read is explained on the member that its preference would send it to.
      operation.endsWithClient = !inner.writes;
      return andThen(inner.explain(call, args, verbosity), (answer) => ({
        body: new Map([
          ...answer,
          ...doc({ command: body, serverInfo: answer.get("serverInfo") ?? { version: MONGODB_VERSION } }),
        ]),
      }));
    },
  }),
};
