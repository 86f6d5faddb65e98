import { createS3Client } from "../../lib/store/s3-client.ts";

afterEach(() => delete process.env.AWS_SESSION_TOKEN);

// These tests only read a client's settings. They send nothing.
test("a store's own endpoint, region and key replace the environment's, and its session token", async () => {
  process.env.AWS_SESSION_TOKEN = "the-first-store's";
  const usual = await createS3Client();
  expect(usual.endpoint).toBe("http://127.0.0.1:1");
  expect((await usual.client.config.credentials()).sessionToken).toBe("the-first-store's");

  const credentials = { accessKeyId: "otherother", secretAccessKey: "othersecretkey" };
  const { client, endpoint } = await createS3Client({ endpoint: "aws", region: "eu-west-2", credentials });
  expect([endpoint, client.config.ignoreConfiguredEndpointUrls]).toEqual([undefined, true]);
  expect(await client.config.region()).toBe("eu-west-2");
  const { accessKeyId, sessionToken } = await client.config.credentials();
  expect([accessKeyId, sessionToken]).toEqual(["otherother", undefined]);
});

test("an unknown profile is refused, and does not fall back on other credentials", async () => {
  await expect(createS3Client({ profile: "vualt" })).rejects.toThrow("no AWS profile named vualt");
});
