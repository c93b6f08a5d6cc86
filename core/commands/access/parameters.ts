import { flag, required } from "../arguments.ts";
import type { ServerParameter } from "../command.ts";
import { MECHANISMS } from "./scram.ts";
import { AUTH_SCHEMA_VERSION } from "./users.ts";

export const ACCESS_PARAMETERS: readonly [string, ServerParameter][] = [
  ["authenticationMechanisms", { get: () => [...MECHANISMS] }],
  ["authSchemaVersion", { get: () => AUTH_SCHEMA_VERSION }],
  [
    "enableLocalhostAuthBypass",
    {
      get: (service) => service.users.allowsLocalhostException,
      set(service, value) {
        const isOn = required(flag).parse(value, "setParameter", "enableLocalhostAuthBypass");
        service.users.allowsLocalhostException = isOn;
      },
    },
  ],
];
