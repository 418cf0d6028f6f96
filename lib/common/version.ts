/** As in package.json, which an application's bundle leaves behind. A test keeps the two alike. */
export const VERSION = '0.3.0';
