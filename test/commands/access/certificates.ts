// Certificates for one test run, made by the openssl program.
import { execFileSync, spawnSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";

export const hasOpenssl = spawnSync("openssl", ["version"]).status === 0;
export const KEY_PASSWORD = "unlock-me";

const CONFIG = `[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:true
[leaf]
subjectAltName = IP:127.0.0.1
[ca]
default_ca = revoking
[revoking]
database = index.txt
default_md = sha256
default_crl_days = 2
`;

/** Writes `ca.crt`, `crl.pem`, and `server.pem` (encrypted), `client.pem`, `revoked.pem` and `foreign.pem`. */
export function makeCertificates(directory: string): void {
  const openssl = (line: string): unknown =>
    execFileSync("openssl", line.split(" "), { cwd: directory, stdio: "pipe" });
  const read = (name: string): string => readFileSync(join(directory, name), "utf8");
  writeFileSync(join(directory, "config"), CONFIG);
  writeFileSync(join(directory, "index.txt"), "");
  const request = (name: string, more: string): void => {
    openssl(`ecparam -name prime256v1 -genkey -noout -out ${name}.key`);
    openssl(`req -new -config config -key ${name}.key -subj /CN=${name} ${more}`);
  };
  for (const name of ["ca", "foreign"]) request(name, `-x509 -days 2 -extensions authority -out ${name}.crt`);
  for (const [at, name] of ["server", "client", "revoked"].entries()) {
    request(name, "-out request");
    const signer = `-CA ca.crt -CAkey ca.key -set_serial ${at + 1}`;
    openssl(`x509 -req -in request -sha256 -days 2 ${signer} -extfile config -extensions leaf -out ${name}.crt`);
  }
  openssl(`pkcs8 -topk8 -v2 aes256 -in server.key -passout pass:${KEY_PASSWORD} -out locked.key`);
  for (const name of ["server", "client", "revoked", "foreign"]) {
    writeFileSync(
      join(directory, `${name}.pem`),
      read(`${name}.crt`) + read(`${name === "server" ? "locked" : name}.key`),
    );
  }
  openssl("ca -config config -cert ca.crt -keyfile ca.key -revoke revoked.crt");
  openssl("ca -config config -cert ca.crt -keyfile ca.key -gencrl -out crl.pem");
}
