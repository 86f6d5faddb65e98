/** Starts MinIO, an S3 server, on loopback. */
import { join } from "node:path";
import { dummyKeys, startEmulator, type Emulator } from "./emulator.ts";
import { freePort } from "./processes.ts";
import { toolProgram } from "./tools.ts";

export async function startMinio(dir: string, keys = dummyKeys): Promise<Emulator> {
  const port = await freePort();
  const address = ["--address", `127.0.0.1:${port}`, "--certs-dir", join(dir, "certs")];
  return startEmulator({
    dir,
    port,
    healthPath: "/minio/health/cluster",
    command: [await toolProgram("minio"), "server", join(dir, "data"), ...address, "--quiet"],
    env: {
      MINIO_ROOT_USER: keys.AWS_ACCESS_KEY_ID,
      MINIO_ROOT_PASSWORD: keys.AWS_SECRET_ACCESS_KEY,
      MINIO_UPDATE: "off",
      MINIO_BROWSER: "off",
      MINIO_CALLHOME_ENABLE: "off",
    },
  });
}
