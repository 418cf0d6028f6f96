// Only a plain `require` loads on first use, synchronously, and is still followed by an application's bundler.
// eslint-disable-next-line @typescript-eslint/no-require-imports
exports.loadCronParser = () => require('cron-parser');
