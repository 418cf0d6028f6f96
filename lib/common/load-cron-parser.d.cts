export function loadCronParser(): typeof import('cron-parser');
