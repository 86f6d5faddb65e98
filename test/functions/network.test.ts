/** The functions behind a proxy that wants a login, and with servers whose certificates no public authority signed. */
import { randomBytes, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { handler as archive } from "../../functions/archive.ts";
import { handler as maintain } from "../../functions/maintain.ts";
import { handler as schedule } from "../../functions/schedule.ts";
import { parseCertificates } from "../../lib/base/authorities.ts";
import { MiB } from "../../lib/base/limits.ts";
import { Cli } from "../cli/support/run.ts";
import { FakeAws } from "../fleet/support/fake-aws.ts";
import { jsonReply } from "../fleet/support/fake-forge.ts";
import { skipAhead } from "../fleet/support/settings.ts";
import { closing } from "../remote/support/fetching.ts";
import { startProxy } from "../remote/support/proxy-server.ts";
import { MemoryS3 } from "../store/support/memory-s3.ts";
import { GitServer } from "../support/git-server.ts";
import { fsck, refsOf, TestRepository } from "../support/git.ts";
import { tempDir } from "../support/temp.ts";
import { makeCertificate } from "../support/tls.ts";
import { invoke } from "./support/invoke.ts";

/** A closed port, so that only a request through the proxy arrives. */
const behindProxy = "https://localhost:1";
const certificateOf = (server: GitServer) => readFileSync(server.caFile, "utf8");

let aws: FakeAws, forge: GitServer, source: TestRepository;

beforeEach(async () => {
  [aws, forge] = (await Promise.all([FakeAws.start(), GitServer.start()])).map(closing);
  source = new TestRepository();
  source.commit({ files: { film: forge.lfs.add("a film").text } });
  forge.serve(source.dir, "acme/demo.git");
});
afterEach(() => jest.restoreAllMocks());

const run = (handler, event, env) =>
  invoke(handler, event, { ...aws.env, PACKVAULT_STORE: tempDir(), NO_PROXY: "127.0.0.1", ...env });

test("the functions reach a private forge's API, git and LFS, and a private S3 service", async () => {
  const s3 = await MemoryS3.start({}, true);
  // The SDK has a separate path for uploads of 2 MiB and more.
  source.commit({ files: { large: randomBytes(3 * MiB) } });
  const repository = `${forge.origin}/acme/demo.git`;
  const listing = jsonReply([{ clone_url: repository, full_name: "acme/demo" }], { "x-total-count": "1" });
  forge.options.intercept = ({ path }) => (path.startsWith("/api/v1/orgs/") ? listing : undefined);
  s3.objects.set("packvault.yaml", Buffer.from(`sources: [{ url: "${forge.origin}/acme", forge: gitea }]`));
  const env = {
    PACKVAULT_CONFIG: `${s3.location}/packvault.yaml`,
    PACKVAULT_STORE: `${s3.location}/git`,
    AWS_ENDPOINT_URL_S3: s3.endpoint,
    PACKVAULT_CA_CERTS: aws.putSecret(certificateOf(forge) + certificateOf(s3.server)),
  };
  const untrusting = await run(schedule, {}, { ...env, PACKVAULT_CA_CERTS: "" });
  expect(untrusting.error.message).toMatch(/self.signed certificate.*PACKVAULT_CA_CERTS/);

  expect((await run(schedule, {}, env)).result).toMatchObject({ queued: 1 });
  expect((await run(archive, aws.receive(), env)).metrics).toMatchObject({ Archived: 1 });
  expect([...s3.objects.keys()].filter((key) => key.includes("/lfs/objects/"))).toHaveLength(1);
  expect((await run(maintain, {}, env)).metrics).toMatchObject({ Verified: 1 });

  const cli = new Cli({ ...aws.env, ...env });
  await cli.ok(["restore", repository, "restored.git"]);
  fsck(cli.path("restored.git"));
  expect(refsOf(cli.path("restored.git"))).toEqual(refsOf(source.dir));
});

test("the archive function logs in to an HTTPS proxy, and takes up a new password while it is warm", async () => {
  const tls = makeCertificate(tempDir());
  const proxy = await startProxy(forge.origin, { password: "p@ss:w%rd", tls });
  const login = aws.putSecret("me:old-password");
  const env = {
    HTTPS_PROXY: `https://${proxy.address}`,
    PACKVAULT_PROXY_LOGIN: login,
    PACKVAULT_CA_CERTS: btoa(tls.cert + certificateOf(forge)),
  };
  const job = { repository: `${behindProxy}/acme/demo.git` };
  const refused = await run(archive, job, env);
  expect(refused.error.message).toMatch(/HTTP 407.*PACKVAULT_PROXY_LOGIN/);

  aws.putSecret(JSON.stringify({ username: "me", password: "p@ss:w%rd" }), login);
  skipAhead(6 * 60_000);
  const admitted = await run(archive, job, env);
  expect(admitted.result).toMatchObject({ status: "archived" });
  expect(proxy.asked).toContain("CONNECT localhost:1");
  expect(refused.output + admitted.output).not.toMatch(/old-password|p@ss|p%40ss/);
  expect(forge.requests.filter(({ headers }) => headers["proxy-authorization"])).toEqual([]);
});

test("the store is reached through that proxy too, and trusts a changed authority without a cold start", async () => {
  const s3 = await MemoryS3.start({}, true);
  const tls = makeCertificate(tempDir());
  const proxy = await startProxy(s3.endpoint, { password: "secret", tls });
  const authorities = aws.putSecret(tls.cert + certificateOf(forge));
  const env = {
    PACKVAULT_STORE: s3.location,
    AWS_ENDPOINT_URL_S3: behindProxy,
    HTTPS_PROXY: `https://${proxy.address}`,
    PACKVAULT_PROXY_LOGIN: aws.putSecret("me:secret"),
    PACKVAULT_CA_CERTS: authorities,
  };
  const job = { repository: `${forge.origin}/acme/demo.git` };
  expect((await run(archive, job, env)).error.message).toMatch(/self.signed certificate/);
  expect(s3.server.requests).toEqual([]);

  aws.putSecret(tls.cert + certificateOf(forge) + certificateOf(s3.server), authorities);
  skipAhead(6 * 60_000);
  expect((await run(archive, job, env)).result).toMatchObject({ status: "archived" });
});

test.each(["NODE_EXTRA_CA_CERTS", "GIT_SSL_CAINFO"])(
  "private authorities add to those of %s",
  async (name) => {
    const PACKVAULT_CA_CERTS = `file:${makeCertificate(tempDir()).certFile}`;
    const command = ["archive", `${forge.origin}/acme/demo.git`];
    await new Cli({ PACKVAULT_CA_CERTS, [name]: forge.caFile }).ok(command);
    await new Cli({ PACKVAULT_CA_CERTS: certificateOf(forge), [name]: PACKVAULT_CA_CERTS.slice(5) }).ok(
      command,
    );
    expect((await new Cli({ PACKVAULT_CA_CERTS }).run(command)).stderr).toContain("is not trusted");
  },
);

test("certificates are read in each form that a console or a shell leaves them in", () => {
  const [first, second] = [0, 1].map(() => makeCertificate(tempDir()).cert);
  const both = `subject=first\n${first}\nsubject=second\n${second}`;
  const pasted = [" ", "", "\r\n", "\\n"].map((lineBreak) => both.replaceAll("\n", lineBreak));
  for (const text of [both, ...pasted, btoa(both)]) expect(parseCertificates(text)).toBe(first + second);
  expect(parseCertificates(new X509Certificate(first).raw.toString("base64"))).toBe(first);
});

test("an unusable setting is named and not quoted, and the function's jobs stay queued", async () => {
  const { cert, key } = makeCertificate(tempDir());
  for (const [name, value, problem] of [
    ["PACKVAULT_CA_CERTS", "-----BEGIN", "holds no certificate"],
    ["PACKVAULT_CA_CERTS", key, "holds no certificate"],
    ["PACKVAULT_CA_CERTS", cert + cert.slice(0, 200), "certificate 2 is cut short"],
    ["PACKVAULT_CA_CERTS", "secretsmanager:absent", "cannot read the secret absent"],
    ["PACKVAULT_PROXY_LOGIN", "only-a-password", "Write user:password"],
  ]) {
    const { error, metrics, output } = await run(archive, { Records: [] }, { [name]: value });
    expect(error).toMatchObject({ code: "usage", message: expect.stringMatching(`^${name}: .*${problem}`) });
    expect(metrics).toEqual({ Failures: 1 });
    expect(output).not.toMatch(/only-a-password|PRIVATE KEY/);
  }
});
