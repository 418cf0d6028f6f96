const shared = {
  extensionsToTreatAsEsm: ['.ts'],
  testEnvironment: './scripts/test-environment.js',
  transform: { '\\.ts$': './scripts/test-transform.js' },
  moduleNameMapper: {
    // One file in place of 200, which every test file would load anew.
    '^rxjs(/operators)?$': '<rootDir>/node_modules/rxjs/dist/bundles/rxjs.umd.min.js',
    '^(\\.{1,2}/.*)\\.js$': '$1',
  },
  modulePathIgnorePatterns: ['<rootDir>/dist/cjs/package.json'],
};

const named = (name) => ({ displayName: name, globals: { PROJECT: name } });

const config = {
  testTimeout: 30_000,
  // Tests often wait for a timer or another process, so three workers keep two cores busy.
  maxWorkers: 3,
  testSequencer: './scripts/test-order.js',
  projects: [
    { ...shared, ...named('nest12'), testMatch: ['<rootDir>/test/**/*.spec.ts'] },
    {
      ...shared,
      ...named('nest11'),
      testMatch: ['<rootDir>/test/nest/*.spec.ts'],
      moduleNameMapper: {
        '^@nestjs/(common|core|testing|platform-express)(/.*)?$':
          '<rootDir>/test/nest11/node_modules/@nestjs/$1$2',
        '^reflect-metadata$': '<rootDir>/node_modules/reflect-metadata',
        ...shared.moduleNameMapper,
      },
    },
  ],
};

export default config;

/** The tests in some folders of test/, on one backend. On Windows, Jest misreads a `{a,b}` after a slash. */
export function onlyOn(backend, folders, leftOut = []) {
  const testMatch = [
    ...folders.map((folder) => `<rootDir>/test/${folder}/*.spec.ts`),
    ...leftOut.map((file) => `!**/test/${file}.spec.ts`),
  ];
  return { ...config, projects: [{ ...config.projects[0], testMatch, globals: { ONLY_BACKEND: backend } }] };
}
