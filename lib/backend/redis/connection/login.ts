import { isRecord } from '../../../common/check.js';
import { describeError } from '../../../common/describe.js';
import { within } from '../../../common/runtime/time.js';

/** What is left out comes from `url` or `connection`. */
export interface RedisCredentials {
  username?: string;
  password?: string;
  sentinelUsername?: string;
  sentinelPassword?: string;
}

export type CredentialsSource = () => RedisCredentials | Promise<RedisCredentials>;

const FIELDS = ['username', 'password', 'sentinelUsername', 'sentinelPassword'] as const;
/** Less than a connection may take, so that the error names what was slow. */
const ANSWER_MS = 3000;
/** More than all the connections of an instance can be using. */
const REMEMBERED = 32;

/** Reads the credentials for each new connection, and keeps their passwords out of errors. */
export class Login {
  private readonly secrets = new Set<string>();

  constructor(private readonly source: CredentialsSource | undefined) {}

  /** Those of the settings, unless the application's function gives others. */
  async read(settings: RedisCredentials = {}): Promise<RedisCredentials> {
    this.remember(settings);
    const given = this.source ? await this.ask(this.source) : {};
    this.remember(given);
    return Object.fromEntries(FIELDS.map((field) => [field, given[field] ?? settings[field]]));
  }

  readonly explain = (error: unknown): string => {
    // Several addresses fail with an AggregateError, whose own message says nothing.
    const first: unknown = (error as Partial<AggregateError> | undefined)?.errors?.[0];
    if (first) return this.explain(first);
    // OpenSSL's messages start with a number and end in a path. Their reason is plain.
    const { library, reason } = Object(error) as { library?: string; reason?: string };
    const text = library && reason ? `TLS: ${reason}` : describeError(error).message;
    return [...this.secrets]
      .sort((a, b) => b.length - a.length)
      .reduce(
        (rest, secret) => rest.replaceAll(secret, '***'),
        text.replace(/, with args beginning with.*/s, ''),
      );
  };

  private async ask(source: CredentialsSource): Promise<RedisCredentials> {
    const asked = (async () => source())().catch((error: unknown) => {
      throw new Error(`credentials() failed: ${describeError(error).message}`);
    });
    if (!(await within(ANSWER_MS, asked))) throw new Error(`credentials() took over ${ANSWER_MS} ms`);
    const given: unknown = await asked;
    const values = isRecord(given) ? FIELDS.flatMap((field) => given[field] ?? []) : [];
    if (values.length > 0 && values.every((value) => typeof value === 'string'))
      return given as RedisCredentials;
    throw new Error('credentials() must return an object of strings, such as { username, password }');
  }

  private remember({ password, sentinelPassword }: RedisCredentials): void {
    const { secrets } = this;
    for (const secret of [password, sentinelPassword]) {
      if (!secret || typeof secret !== 'string') continue;
      secrets.delete(secret);
      secrets.add(secret);
    }
    for (const oldest of secrets) if (secrets.size > REMEMBERED) secrets.delete(oldest);
  }
}
