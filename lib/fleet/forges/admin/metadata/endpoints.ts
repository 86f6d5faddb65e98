/** The requests that every writer makes to paths below its repository's. */
import type { WriterApi } from "./writer.ts";

export class RepositoryEndpoints {
  /** `path` is the repository's path in the API. */
  constructor(
    protected readonly api: WriterApi,
    protected readonly path: string,
  ) {}

  protected get(path: string): Promise<unknown> {
    return this.api.get(this.path + path);
  }

  protected post(path: string, body: object): Promise<unknown> {
    return this.api.write("POST", this.path + path, body);
  }

  protected put(path: string, body: object): Promise<unknown> {
    return this.api.write("PUT", this.path + path, body);
  }

  protected patch(path: string, body: object): Promise<unknown> {
    return this.api.write("PATCH", this.path + path, body);
  }

  protected delete(path: string): Promise<unknown> {
    return this.api.write("DELETE", this.path + path);
  }
}
