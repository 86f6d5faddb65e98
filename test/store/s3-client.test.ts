import { HeadBucketCommand } from "@aws-sdk/client-s3";
import { createS3Client } from "../../lib/store/s3-client.ts";

/** Returns the signed request that a client would send. It is stopped before the network. */
async function requestOf(options) {
  const { client } = await createS3Client(options);
  const stop = () => (args) => Promise.reject(Object.assign(new Error("stopped"), { request: args.request }));
  client.middlewareStack.add(stop, { step: "deserialize", priority: "high" });
  return (await client.send(new HeadBucketCommand({ Bucket: "vault" })).catch((error) => error)).request;
}

afterEach(() => delete process.env.AWS_SESSION_TOKEN);

test("a store's own endpoint, region and key replace the environment's, and its session token", async () => {
  process.env.AWS_SESSION_TOKEN = "the-first-store's";
  expect(await requestOf({})).toMatchObject({
    hostname: "127.0.0.1",
    headers: { "x-amz-security-token": "the-first-store's" },
  });
  const credentials = { accessKeyId: "otherother", secretAccessKey: "othersecretkey" };
  const { hostname, headers } = await requestOf({ endpoint: "aws", region: "eu-west-2", credentials });
  expect(hostname).toBe("vault.s3.eu-west-2.amazonaws.com");
  expect(headers.authorization).toMatch(/Credential=otherother\/\d+\/eu-west-2\//);
  expect(headers["x-amz-security-token"]).toBeUndefined();
});

test("an unknown profile is refused, and does not fall back on other credentials", async () => {
  await expect(createS3Client({ profile: "vualt" })).rejects.toThrow("no AWS profile named vualt");
});
