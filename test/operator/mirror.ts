/** Applies inventory changes as an agent does. */
export class Mirror {
  records = new Map();
  snapshots = 0;

  take = ({ replace, put, remove }) => {
    if (replace) {
      this.snapshots++;
      for (const [id, { type }] of this.records) if (type !== 'coverage') this.records.delete(id);
    }
    for (const record of put) this.records.set(record.id, record);
    for (const id of remove) this.records.delete(id);
  };

  all(type) {
    return [...this.records.values()].filter((record) => record.type === type);
  }

  /** Throws if there is none, which suits `eventually`. */
  named(type, name) {
    const found = this.all(type).find((record) => (record.name ?? record.service ?? record.node) === name);
    if (!found) throw new Error(`no ${type} called ${name}`);
    return found;
  }

  /** The pods whose lease on an address covers a second. */
  holders(address, second) {
    return this.all('pod')
      .filter(
        ({ addresses, start, end = Infinity }) =>
          addresses.includes(address) && start <= second && second < end,
      )
      .map(({ name }) => name)
      .sort();
  }
}
