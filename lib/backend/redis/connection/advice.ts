/** By what Redis or the network said, what to do about it. The first that matches counts. */
const ADVICE: [RegExp, string][] = [
  [/^credentials\(\)/, 'Check that function of redisBackend().'],
  [/^(WRONGPASS|NOAUTH)/, 'Check the user name and password given to redisBackend().'],
  [/NOPERM/, "Check the user's ACL."],
  [/^(TRYAGAIN|ASK)\b/, "The prefix's slot is migrating. Calls work again once all its keys have moved."],
  [/^TLS: /, 'Check that this port speaks TLS, and whether it wants a client certificate in connection.tls.'],
  [/altnames/, 'Connect by a name in its certificate, or give one as connection.tls.servername.'],
  [/certificate/, 'Check its certificate. One from a private authority needs connection.tls.ca.'],
  [/^[A-Z]{3,} /, "See the server's log."],
];

export function adviceOn(problem: string): string {
  return (
    ADVICE.find(([cause]) => cause.test(problem))?.[1] ??
    'Check that it runs, the address given to redisBackend(), and whether it needs TLS (rediss://).'
  );
}
