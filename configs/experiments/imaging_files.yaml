run: scan_files.run
data: data/imaging
shown: 3
commands:
  - ct ct/neutron_360.tif
  - ct ct/phan_trans.mat --flat ct/phan_blank.mat
  - ct ct/dendrite.mat
  - ct ct/tooth.h5
  - ct ct/htc2022_ta_sparse_example.mat
  - mri mri/cartesian_ksp.npy
  - mri mri/folded_brain.npz
  - mri mri/ismrmrd_grappa2.h5
  - mri mri/spiral.mat
  - ct ct/neutron_360.tif --method fbp --span 180 --centre 245
  - ct ct/tooth.h5 --method fbp --centre 319.5
  - ct ct/phan_trans.mat --flat ct/phan_blank.mat --span 360 --centre 80
  - ct ct/phan_trans.mat --flat ct/phan_blank.mat --centre 83
  - mri mri/folded_brain.npz --sets 1
  - mri mri/spiral.mat --size 192
quick: {commands: [ct ct/phan_trans.mat]}
