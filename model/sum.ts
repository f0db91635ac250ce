export const sum = (values: readonly number[]) => values.reduce((a, b) => a + b, 0);
